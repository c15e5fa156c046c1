"""Sparse-view CT from 60 views: filtered backprojection, tuned total variation, and a pretrained model.

The sinograms are simulated from the Shepp–Logan phantom and from a slice through a spine that pydicom bundles. Total
variation's weight is chosen against the truth, which flatters it; the model is used as it comes.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pydicom.examples
import torch
from skimage.data import shepp_logan_phantom
from skimage.transform import resize

import torchsplit as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="fast-gray", help="a pretrained model's name, or a checkpoint")
parser.add_argument("--out", type=Path, default=Path("runs/examples"))
parser.add_argument("--quick", action="store_true", help="a tiny scan and a loose tolerance")
args = parser.parse_args()

SIZE, VIEWS, TOL = (24, 12, 1e-2) if args.quick else (96, 60, 1e-4)
SIGMA = 0.005
WEIGHTS = 1e-4 * 2.0 ** torch.arange(4)

scanner = ts.imaging.CT(SIZE, VIEWS)
gain = scanner.norm_bound()
H = scanner / gain  # With norm 1, the data and their noise are on the scale of the image.


def psnr(x, truth):
    return -10 * (x.clamp(0, 1) - truth).square().mean((1, 2, 3)).log10()


def total_variation(y, start):
    """One reconstruction for each weight, solved as one batch."""
    y, start = (t.expand(len(WEIGHTS), -1, -1, -1) for t in (y, start))
    method = ts.CondatVu(A=ts.Box(0, 1), B=ts.GroupL2(WEIGHTS), L=ts.Gradient())
    return ts.solve(method, start, C=ts.LeastSquares(H, y), tol=TOL, max_iter=5000).x


@torch.no_grad()
def compare(name, image, model, axes):
    truth = torch.tensor(resize(image / image.max(), (SIZE, SIZE))).float().reshape(1, 1, SIZE, SIZE)
    y = H(truth)
    y = y + SIGMA * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
    classical = scanner.filtered_backprojection(gain * y)
    tries = total_variation(y, classical)
    best = psnr(tries, truth).argmax()
    panels = [
        (name, truth),
        ("backprojection", classical),
        (f"TV, weight {WEIGHTS[best]:.2g}", tries[best][None]),
        (Path(args.model).stem, model(y, sigma=SIGMA, operator=H)),
    ]
    for axis, (label, x) in zip(axes, panels, strict=True):
        title = label if x is truth else f"{label}: {psnr(x, truth).item():.2f} dB"
        print(title if x is truth else f"  {title}")
        axis.set(title=title, xticks=[], yticks=[])
        axis.imshow(x.squeeze(), cmap="gray", vmin=0, vmax=0.8)


model = ts.load(args.model)
figure, (top, bottom) = plt.subplots(2, 4, figsize=(12, 6.4), layout="constrained")
compare("phantom", shepp_logan_phantom(), model, top)
compare("spine", pydicom.examples.ct.pixel_array, model, bottom)
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "ct.png")
plt.close(figure)
