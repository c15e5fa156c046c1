"""The quality table of the pretrained models, beside total variation tuned on validation images.

    python benchmarks/quality.py DATA [--only PATTERN ...] [--out runs/quality.json] [--figure runs/gain.png]

DATA holds the folders bsd68, cbsd68, set12, levin and bsds500/val. The protocol and the seeds are those of
`torchsplit evaluate`. Each score is saved as it is measured, and is measured again only if its checkpoint changes.

The cells named gain/MODEL hold each denoiser's certified gain and the largest that `ts.audit` finds. A second table and
the figure set them against PSNR. The cells named science/* are the tables of benchmarks/science.py, which says what
data they need: the coverage of error bars, photon counts, and a volume.
"""

import argparse
import hashlib
import json
from fnmatch import fnmatchcase
from functools import cache, partial
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import science
import torch
from matplotlib.figure import Figure

import torchsplit as ts
from torchsplit.atomic import atomic_path
from torchsplit.imaging.io.matrices import find_kernels, read_kernel
from torchsplit.imaging.photos.degradations import Blurred, Degradation, Reduced
from torchsplit.imaging.photos.pipeline import restore_tiled
from torchsplit.imaging.photos.quality import random_mask, score

GRAY = ("prox-gray", "firm-gray", "stable-gray", "fast-gray", "adaptive-gray")
COLOUR = ("stable-color", "fast-color", "adaptive-color")


class Case(NamedTuple):
    folder: str
    task: str
    sigma: float
    published: str = ""

    @property
    def name(self):
        return f"{self.folder}/{self.task}/{self.sigma:g}"

    @property
    def methods(self):
        return ("tv", *(COLOUR if self.folder == "cbsd68" else GRAY))


CASES = [
    Case("bsd68", "denoise", 15, "CRR-NN 30.55, BM3D 31.07, DnCNN 31.73"),
    Case("bsd68", "denoise", 25, "CRR-NN 28.11, BM3D 28.57, DnCNN 29.23"),
    Case("bsd68", "denoise", 50, "BM3D 25.62, DnCNN 26.23"),
    Case("cbsd68", "denoise", 25, "CBM3D 30.71, DnCNN 31.24"),
    Case("set12", "deblur", 2.55, "IRCNN 30.53, IDD-BM3D 31.43 (edge-tapered)"),
    Case("set12", "deblur", 7.65, "IRCNN 27.09, IDD-BM3D 27.56 (edge-tapered)"),
    Case("set12", "inpaint", 2.55),
    Case("set12", "upscale", 2.55),
]


@cache
def images(folder):
    return [ts.imaging.read_image(path).pixels for path in ts.imaging.find_images(folder)]


def problems(case, pictures, kernels):
    """Each clean image with each of its degradations. The position in this list is the seed of the noise."""
    if case.task == "deblur":
        return [(clean, Blurred(kernel)) for clean in pictures for kernel in kernels]
    if case.task == "inpaint":
        return [(clean, random_mask(clean.shape[1:], 0.5, seed)) for seed, clean in enumerate(pictures)]
    return [(clean, Reduced(2) if case.task == "upscale" else Degradation()) for clean in pictures]


def mean_psnr(restore, case, pairs):
    sigma = case.sigma / 255
    return fmean(
        score(partial(restore, sigma=sigma, degradation=degradation), clean, sigma, degradation, seed).after
        for seed, (clean, degradation) in enumerate(pairs)
    )


def total_variation(weight, y, sigma, degradation):
    """Isotropic total variation, with the colour channels coupled."""
    H, y = degradation.operator((slice(None), slice(None))), y[None]
    prior = {"B": ts.GroupL2(weight * sigma), "L": ts.Gradient()}
    if H is None:
        method, x0 = ts.ChambollePock(A=ts.LeastSquares(ts.Identity(), y), **prior), y
    else:
        method, x0 = ts.CondatVu(C=ts.LeastSquares(H, y), **prior), torch.full_like(H.adjoint(y), 0.5)
    return degradation.frame(ts.solve(method, x0, tol=3e-4 if H is None else 3e-5, max_iter=5000).x[0])


def tuned_weight(case, data):
    """The best weight on a grid of ratio 2^¼, found by climbing, on validation crops and generated kernels."""
    crops = [picture[:, 96:224, 96:224] for picture in images(data / "bsds500/val")[::4]]
    crops = crops if case.folder == "cbsd68" else [ts.imaging.to_gray(crop) for crop in crops]
    generator = torch.Generator().manual_seed(0)
    pairs = problems(case, crops, [ts.imaging.shake_kernel(19, generator=generator)])
    quality = cache(lambda n: mean_psnr(partial(total_variation, 2 ** (n / 4)), case, pairs))
    n = -2 if case.task == "denoise" else -10
    for stride in (2, 1):
        while (best := max((n, n - stride, n + stride), key=quality)) != n:
            n = best
    return 2 ** (n / 4)


def measure(case, method, data):
    paths = find_kernels(data / "levin") if case.task == "deblur" else []
    kernels = [torch.from_numpy(read_kernel(path)) for path in paths]
    pairs = problems(case, images(data / case.folder), kernels)
    if method != "tv":
        return {"psnr": mean_psnr(partial(restore_tiled, ts.load(method)), case, pairs)}
    weight = tuned_weight(case, data)
    return {"psnr": mean_psnr(partial(total_variation, weight), case, pairs), "weight": weight}


def gains(name):
    """The certified gain, and the largest found from 32 × 32 crops of scikit-image's photographs with noise of σ 25."""
    model, paths = ts.load(name), ts.imaging.sample_paths()
    photographs = [ts.imaging.read_image(paths[key]).pixels for key in ("astronaut", "coffee", "chelsea")]
    crops = [picture[:, top : top + 32, 200:232] for picture in photographs for top in (90, 210)]
    clean = torch.stack(crops if model.channels == 3 else [ts.imaging.to_gray(crop) for crop in crops])
    y = clean + 25 / 255 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    report = ts.certify(model, y, sigma=25 / 255)
    certified = float(torch.as_tensor(report.lipschitz).max()) if report.covers == "output" else None
    return {"certified": certified, "found": ts.audit(model, y, sigma=25 / 255, iterations=60).gain}


def version(method):
    return (
        method if method == "tv" else hashlib.sha256(ts.imaging.checkpoint_info(method).path.read_bytes()).hexdigest()
    )


def current(results, cell, method):
    """A saved result, unless its checkpoint has changed since."""
    result = results.get(f"{cell}/{method}")
    return result if result and result["version"] == version(method) else None


def table(results):
    columns = ("tv", *(name.split("-")[0] for name in GRAY))
    lines = [f"| set | task | σ | {' | '.join(columns)} | published |", "|---" * (len(columns) + 4) + "|"]
    for case in CASES:
        cells = dict.fromkeys(columns, "")
        for method in case.methods:
            if result := current(results, case.name, method):
                cells[method.split("-")[0]] = f"{result['psnr']:.2f}"
        lines.append(
            f"| {case.folder} | {case.task} | {case.sigma:g} | {' | '.join(cells.values())} | {case.published} |"
        )
    return "\n".join(lines)


def trade_off(results):
    """The name, PSNR at σ 25, certified gain and gain found of each denoiser for which all are measured."""
    for name in (*GRAY, *COLOUR):
        quality = current(results, f"{'bsd68' if name in GRAY else 'cbsd68'}/denoise/25", name)
        if quality and (gain := current(results, "gain", name)):
            yield name, quality["psnr"], gain["certified"], gain["found"]


def gain_table(rows):
    lines = ["| model | PSNR at σ 25 | certified gain | largest gain found |", "|---|---|---|---|"]
    for name, psnr, certified, found in rows:
        lines.append(f"| `{name}` | {psnr:.2f} | {'none' if certified is None else f'{certified:.3g}'} | {found:.2f} |")
    return "\n".join(lines)


def draw(rows, path):
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = (("BSD68, gray", GRAY, "BM3D", 28.57), ("CBSD68, colour", COLOUR, "CBM3D", 30.71))
    for axes, (title, names, peer, published) in zip(figure.subplots(1, 2, sharex=True), panels, strict=True):
        axes.axhline(published, color="gray", linestyle=":", label=f"{peer}, published")
        own = [row for row in rows if row[0] in names]
        proved = [row for row in own if row[2] is not None]
        axes.hlines([r[1] for r in proved], [r[3] for r in proved], [r[2] for r in proved], "lightgray", zorder=0)
        axes.scatter([r[3] for r in own], [r[1] for r in own], color="C0", label="largest gain found")
        axes.scatter([r[2] for r in proved], [r[1] for r in proved], 250, "C3", marker="|", label="certified gain")
        for name, psnr, certified, found in own:
            axes.annotate(name, (certified or found, psnr), (7, -3), textcoords="offset points")
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.margins(0.4, 0.15)
        axes.set(title=title, xlabel="gain: change in the output / change in the input", ylabel="PSNR at σ 25, dB")
    figure.axes[0].legend(loc="lower right")
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=110, format=path.suffix[1:])


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--only", nargs="+", default=["*"], metavar="PATTERN", help="such as bsd68/denoise/25/fast-*")
    parser.add_argument("--out", type=Path, default=Path("runs/quality.json"))
    parser.add_argument("--figure", type=Path, default=Path("runs/gain.png"))
    args = parser.parse_args()
    cells = {f"{case.name}/{m}": (m, partial(measure, case, m, args.data)) for case in CASES for m in case.methods}
    cells |= {f"gain/{name}": (name, partial(gains, name)) for name in (*GRAY, *COLOUR)}
    for name in ("coverage", "counts", "volume"):
        cells[f"science/{name}"] = "adaptive-gray", partial(science.cell, name, args.data)
    chosen = [key for pattern in args.only for key in cells if fnmatchcase(key, pattern)]
    if not chosen:
        parser.error(f"--only matches none of: {', '.join(cells)}")
    results = json.loads(args.out.read_text()) if args.out.exists() else {}
    failures = ""
    for key in chosen:
        method, run = cells[key]
        if key == "science/volume" and not (volume := science.options([str(args.data)]).volume).exists():
            print(f"{key}: skipped, since {volume} is absent. It comes with Debian's package mricron-data.", flush=True)
            continue
        try:
            if results.get(key, {}).get("version") != version(method):
                results[key] = run() | {"version": version(method)}
                with atomic_path(args.out) as temporary:
                    temporary.write_text(json.dumps(results, indent=2))
        except (OSError, ValueError) as error:
            failures += f"{key}: {error}\n"
            continue
        found = {name: value for name, value in results[key].items() if name != "version"}
        print(key, f"\n{found['table']}" if "table" in found else found, flush=True)
    print(f"\n{table(results)}")
    if rows := list(trade_off(results)):
        print(f"\n{gain_table(rows)}")
        draw(rows, args.figure)
    if failures:
        parser.exit(1, failures)


if __name__ == "__main__":
    main()
