"""Error bars, photon counts and volumes, beside Richardson–Lucy and tuned total variation.

    python benchmarks/science.py DATA [--volume FILE] [--only coverage counts volume memory] [--crop 128]

DATA holds the folders bsd68, set12, levin and w2s/{val,test}/clean. FILE is a clean NIfTI volume, such as the brain
ch2.nii.gz that comes with MRIcron. Images are cut to their central square; `--crop 0` scores them whole.
The cells science/* of benchmarks/quality.py are the first three tables, with these defaults.
"""

import argparse
import sys
from functools import cache, partial
from pathlib import Path
from statistics import fmean

import torch

import torchsplit as ts
from torchsplit.imaging import reconstruct
from torchsplit.imaging.io.matrices import find_kernels, read_kernel

RICHARDSON_LUCY_STEPS = 100


def line(*cells):
    return "| " + " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |"


def heading(*cells):
    return line(*cells) + "\n" + "|---" * len(cells) + "|"


def central(x, sizes):
    pairs = zip(x.shape[-len(sizes) :], sizes, strict=True)
    return x[(..., *[slice(max(0, (n - k) // 2), (n + k) // 2) for n, k in pairs])]


def images(folder, crop):
    found = [ts.imaging.read_image(path).pixels[None] for path in ts.imaging.find_images(folder)]
    return [central(x, (crop, crop)) if crop else x for x in found]


def psnr(x, clean):
    """The mean over a batch, with a peak of 1."""
    return float(-10 * (central(x, clean.shape[2:]) - clean).square().flatten(1).mean(1).log10().mean())


def climb(quality, n=0):
    """The best ``2^(n/2)``."""
    quality = cache(quality)
    while (best := max((n, n - 1, n + 1), key=lambda k: quality(2 ** (k / 2)))) != n:
        n = best
    return 2 ** (n / 2), quality(2 ** (n / 2))


def richardson_lucy(y, H):
    """Every iterate."""
    sensitivity = H.adjoint(torch.ones_like(y)).clamp_min(1e-6)
    x = torch.ones_like(sensitivity) * y.flatten(1).mean(1).view(-1, *[1] * (y.ndim - 1))
    for _ in range(RICHARDSON_LUCY_STEPS):
        x = x * H.adjoint(y / H(x).clamp_min(1e-9)).clamp_min(0) / sensitivity
        yield x


def total_variation(y, H, weight, *, poisson):
    """Isotropic, on non-negative images whose values are near 1."""
    fit = ts.Poisson(y, weight=1 / weight) if poisson else ts.SquaredL2(1 / weight, center=y)
    D, start = ts.Gradient(y.ndim - 2), H.adjoint(y)
    method = ts.ChambollePock(A=ts.Box(0.0), B=[fit, ts.GroupL2(1.0)], L=[H, D])
    return ts.solve(method, torch.ones_like(start) * y.mean(), tol=3e-5, max_iter=5000).x


def coverage(args):
    """90% intervals. Image n is blurred by Levin's kernel n mod 8, with a valid boundary, and scored in the frame."""
    kernels = [torch.from_numpy(read_kernel(path)).float() for path in find_kernels(args.data / "levin")]
    yield heading("set", "task", "σ", "pixels covered", "error in the wider half, over the narrower", "within an image")
    model = ts.load(args.model)
    usual = [(folder, *case) for folder in ("bsd68", "set12") for case in [("denoise", 25), ("deblur", 2.55)]]
    for folder, task, sigma in [*usual, ("set12", "denoise", 50), ("set12", "deblur, wrong kernel", 2.55)]:
        pairs = []
        for n, clean in enumerate(images(args.data / folder, args.crop)):
            generator, kernel = torch.Generator().manual_seed(n), kernels[n % len(kernels)]
            y = clean if task == "denoise" else ts.Blur(kernel)(clean)
            y = y + sigma / 255 * torch.randn(y.shape, generator=generator)
            H = None if task == "denoise" else ts.Blur(kernel if task == "deblur" else kernel.flip(0, 1))
            low, high = model.interval(y, sigma / 255, H, 0.9, generator=generator)
            pairs.append(
                [central(t, y.shape[2:]).abs().flatten() for t in ((low + high) / 2 - clean, (high - low) / 2)]
            )
        share = fmean(float((error <= width).float().mean()) for error, width in pairs)
        pooled = sharpness(*map(torch.cat, zip(*pairs, strict=True)))
        yield line(folder, task, f"{sigma:g}", f"{share:.1%}", pooled, fmean(sharpness(*pair) for pair in pairs))


def sharpness(error, width):
    wide = width > width.median()
    return float(error[wide].mean() / error[~wide].mean())


def counts(args):
    """W2S's clean frames under a Gaussian blur of width 1.6, scaled to a mean count. The baselines are tuned on val."""
    H = ts.Blur(ts.imaging.gaussian_kernel(11, 1.6), "valid")
    yield heading("photons a pixel", "Richardson–Lucy", "Poisson TV", "`reconstruct`")

    def observe(folder, photons, every=1):
        clean = torch.cat(images(args.data / "w2s" / folder / "clean", args.crop)[::every])
        unit = clean.mean((1, 2, 3), keepdim=True)
        y = torch.poisson(H(photons / unit * clean).clamp_min(0), torch.Generator().manual_seed(0))
        return y / photons, lambda x: psnr(unit * x, central(clean, y.shape[2:]))

    def row(photons):
        val, val_score = observe("val", photons, 2)
        steps = int(torch.tensor([val_score(x) for x in richardson_lucy(val, H)]).argmax())
        tv, guess = partial(total_variation, H=H, poisson=True), 0.5 / photons**0.6
        factor, _ = climb(lambda factor: val_score(tv(val, weight=factor * guess)))
        y, score = observe(args.part, photons)
        lucy = next(x for n, x in enumerate(richardson_lucy(y, H)) if n == steps)
        ours = torch.cat([reconstruct((photons * one).round(), H, "poisson") for one in y.split(1)]) / photons
        return line(f"{photons:g}", *map(score, (lucy, tv(y, weight=factor * guess), ours)))

    yield from map(row, args.photons)


def volume(args):
    """The volume's central cube, half as wide as the crop. The baselines are tuned against the truth itself."""
    import nibabel

    whole = torch.from_numpy(nibabel.load(args.volume).get_fdata().T.copy()).float()[None, None]
    clean = central(whole, [args.crop // 2] * 3) if args.crop else whole
    clean, model, generator = clean / clean.max(), ts.load(args.model), torch.Generator().manual_seed(0)
    plane = ts.imaging.gaussian_kernel(7, 1.0)
    H, flat = ts.Blur(plane.sum(1)[:, None, None] * plane, "reflect", ndim=3), ts.Blur(plane, "reflect")
    yield heading("task", "Richardson–Lucy", "3-D TV", "plane by plane", "as a volume", "voxels covered")

    def row(task, y, operator, guess, **noise):
        lucy = "" if operator is None else max(psnr(x, clean) for x in richardson_lucy(y.clamp_min(0), H))
        L = ts.Identity() if operator is None else operator
        _, tv = climb(lambda factor: psnr(total_variation(y, L, factor * guess, poisson="gain" in noise), clean))
        planes = reconstruct(y[0].transpose(0, 1), None if operator is None else flat, model=model, **noise)
        x, low, high = ts.imaging.reconstruct_with_interval(y, operator, model=model, generator=generator, **noise)
        covered = ((low <= clean) & (clean <= high)).float().mean()
        return line(task, lucy, tv, psnr(planes.transpose(0, 1)[None], clean), psnr(x, clean), f"{covered:.1%}")

    noise, photon = torch.randn(clean.shape, generator=generator), float(clean.mean()) / 20
    yield row("noise of 0.1", clean + 0.1 * noise, None, 0.06, sigma=0.1)
    yield row("blur, and noise of 0.02", H(clean) + 0.02 * noise, H, 0.002, sigma=0.02)
    y = photon * torch.poisson(H(clean).clamp_min(0) / photon, generator)
    yield row("blur, and 20 photons", y, H, 0.06, gain=photon)


def memory(args):
    """The process's peak while it denoises a 256³ volume in one piece. Run it alone."""
    import resource  # Not on Windows.

    y = 0.5 + 0.1 * torch.randn(1, 1, 256, 256, 256, generator=torch.Generator().manual_seed(0))
    reconstruct(y, sigma=0.1, model=ts.load(args.model))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    yield f"{args.model}, 256³: {peak / 1e9:.2f} GB"


TABLES = {"coverage": coverage, "counts": counts, "volume": volume, "memory": memory}
parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("data", type=Path, metavar="DATA")
parser.add_argument("--volume", type=Path, metavar="FILE", help="by default DATA/ch2.nii.gz")
parser.add_argument("--only", nargs="+", choices=TABLES, default=["coverage", "counts", "volume"])
parser.add_argument("--crop", type=int, default=128)
parser.add_argument("--model", default="adaptive-gray", help="for all but the counts")
parser.add_argument("--photons", nargs="+", type=float, default=[2, 10, 50, 1000])
parser.add_argument("--part", choices=["val", "test"], default="test", help="of w2s, to score")


def options(arguments=None):
    args = parser.parse_args(arguments)
    args.volume = args.volume or args.data / "ch2.nii.gz"
    return args


def cell(name, data):
    """One table, for benchmarks/quality.py."""
    return {"table": "\n".join(TABLES[name](options([str(data)])))}


@torch.no_grad()
def main():
    args = options()
    for name in args.only:
        try:
            for text in TABLES[name](args):
                print(text, flush=True)
        except (OSError, ValueError) as error:
            parser.exit(1, f"{name}: {error}\n")
        print()


if __name__ == "__main__":
    main()
