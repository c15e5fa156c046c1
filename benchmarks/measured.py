"""Quality on measured data: cameras, a microscope, shaken captures, MRI and CT.

    python benchmarks/measured.py DATA [--only NAME ...]

Each function below describes its protocol. The manual's page on the pretrained models gives the layout of DATA, and
where the sets can be had.
"""

import argparse
import runpy
import time
import warnings
from pathlib import Path
from statistics import fmean

import numpy as np
import torch
import torch.nn.functional as F

import torchsplit as ts
from torchsplit.imaging import CT, MRI, find_images, psnr, read_image
from torchsplit.imaging.io.files import match_images
from torchsplit.imaging.io.matrices import find_kernels, read_kernel
from torchsplit.imaging.photos.degradations import Blurred
from torchsplit.imaging.photos.noise_model import find_noise
from torchsplit.imaging.photos.pipeline import restore_noisy


def noise(folder):
    """`restore` with no options, beside the Gaussian filter that is best on the validation folder."""

    def score(part, restore):
        pairs = match_images(folder / part / "noisy", folder / part / "clean")
        return fmean(psnr(restore(read_image(a).pixels).clamp(0, 1), read_image(b).pixels) for a, b in pairs)

    def gaussian(width):
        return lambda y: ts.Blur(ts.imaging.gaussian_kernel(17, width), "reflect")(y[None])[0]

    width = max((0.6, 0.8, 1.0, 1.3, 1.6, 2.0, 2.5), key=lambda width: score("val", gaussian(width)))
    methods = {"noisy": lambda y: y, "Gaussian filter": gaussian(width), "restore": ts.imaging.denoise}
    return {name: score("test", restore) for name, restore in methods.items()}


def levin(data):
    """The kernel is turned by 180°. 15 pixels are cut from each side, and the best shift in quarter pixels counts."""
    model, kernels, scores = ts.load("adaptive-gray"), find_kernels(data / "levin"), []
    for path in sorted((data / "levin/captures").glob("shaken*")):
        image, kernel = path.stem.removeprefix("shaken").split("-")
        y, blur = read_image(path).pixels, Blurred(torch.from_numpy(read_kernel(kernels[int(kernel) - 1])).flip(0, 1))
        x = restore_noisy(lambda _: model, y, find_noise(y, sharp=False), blur).clamp(0, 1)
        fine = F.interpolate(x[None], 4 * x.shape[-1] - 3, mode="bilinear", align_corners=True)[0]
        sharp = read_image(next(path.parent.glob(f"sharp{image}.*"))).pixels[:, 15:-15, 15:-15]
        side, shifts = 4 * sharp.shape[-1], range(40, 81)
        scores.append(max(psnr(fine[:, i : i + side : 4, j : j + side : 4], sharp) for i in shifts for j in shifts))
    return {"restore": fmean(scores)}


def brain50(data):
    """Real images under the 20% radial mask, without noise."""
    H, model = MRI(read_image(data / "mri/masks/radial20.png").pixels[0]) @ ts.AsComplex(), ts.load("mri")
    images, start = [read_image(path).pixels[None] for path in find_images(data / "mri/brain50")], time.perf_counter()
    found = {"mri": fmean(psnr(model(H(x), 0.0, H).clamp(0, 1), x) for x in images)}
    return found | {"seconds a slice": (time.perf_counter() - start) / len(images)}


def best_total_variation(H, y, score, weights, **operators):
    """The best score, with the weight chosen against the truth."""
    fit, unit = ts.LeastSquares(H, y, weight=H.norm_bound() ** -2), H.adjoint(y).abs().max() / H.norm_bound() ** 2
    methods = (ts.CondatVu(B=ts.GroupL2(w * unit), L=ts.Gradient(), C=fit, **operators) for w in weights)
    return max(score(ts.solve(method, 0 * H.adjoint(y), tol=1e-5, max_iter=1000).x) for method in methods)


def coils(data):
    """Maps from the masked data. Magnitudes are scored against all the data combined with the same maps."""
    file, found = np.load(data / "mri/brain-8-coils.npz"), {}
    full = torch.from_numpy(file["kspace"])[None]
    for name in ("2x2", "8"):
        mask = torch.from_numpy(file[f"mask_{name}"])
        y = full * mask
        maps = ts.imaging.estimate_coil_maps(y)
        H, truth = MRI(mask, maps), MRI(torch.ones_like(mask), maps).adjoint(full).abs()

        def score(x, truth=truth):
            return psnr(x.abs() / truth.max(), truth / truth.max())

        found[f"mri, {name}"] = score(ts.load("mri")(y, operator=H))
        found[f"TV, {name}"] = best_total_variation(H, y, score, (0.002, 0.004, 0.008))
    return found


def tooth(data):
    """Every eighth view of the first slice, against the filtered back-projection of all, with its range as the peak."""
    import h5py

    with h5py.File(data / "ct/tooth.h5") as file:
        counts, flat, dark = (torch.from_numpy(file[f"exchange/data{name}"][:, 0]) for name in ("", "_white", "_dark"))
        angles = torch.from_numpy(file["exchange/theta"][...])
    y = ts.imaging.attenuation(counts, flat, dark)[None, None]
    geometry = {"detectors": y.shape[-1], "offset": ts.imaging.find_axis(y, angles)}
    truth = CT(400, angles, **geometry).filtered_backprojection(y)
    H, y, peak = CT(400, angles[::8], **geometry), y[:, :, ::8], truth.max() - truth.min()

    def score(x):
        return psnr(x / peak, truth / peak)

    return {
        "offset": float(geometry["offset"]),
        "back-projection": score(H.filtered_backprojection(y)),
        "ct": score(ts.load("ct")(y, operator=H)),
        "ct, positive": score(ts.load("ct")(y, operator=H, constraint=ts.Box(0.0))),
        "TV": best_total_variation(H, y, score, (1e-4, 3e-4, 1e-3)),
        "TV, positive": best_total_variation(H, y, score, (1e-4, 3e-4, 1e-3), A=ts.Box(0.0)),
    }


def correlation(x, truth):
    """Matthews's, after Otsu's threshold."""
    from skimage.filters import threshold_otsu

    return float(np.corrcoef((x.numpy() > threshold_otsu(x.numpy())).ravel(), (truth > 0.5).numpy().ravel())[0, 1])


def helsinki(data):
    """As examples/fan_beam.py does it."""
    example, found = runpy.run_path(str(Path(__file__).parents[1] / "examples/fan_beam.py")), {}
    for name in ("01a", "04a", "07a"):
        path, start = data / f"ct/htc/test/{name}.mat", time.perf_counter()
        x = example["reconstruct"](*example["read_scan"](path), ts.load("ct"))
        found[name] = correlation(x, read_image(path.with_suffix(".png")).pixels[0])
    return found | {"mean": fmean(found.values()), "seconds for the last": time.perf_counter() - start}


JOBS = {
    "polyu": lambda data: noise(data / "polyu"),
    "w2s": lambda data: noise(data / "w2s"),
    **{job.__name__: job for job in (levin, brain50, coils, tooth, helsinki)},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
    args = parser.parse_args()
    warnings.simplefilter("ignore", ts.ConvergenceWarning)
    with torch.no_grad():
        for job in args.only:
            print(
                f"{job}:", "; ".join(f"{name} {value:.3f}" for name, value in JOBS[job](args.data).items()), flush=True
            )
