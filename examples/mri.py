"""Multi-coil MRI from a quarter of k-space: zero filling, tuned total variation, and a pretrained model.

The images are the Shepp–Logan phantom and an abdominal slice that pydicom bundles; the coils and the data are
simulated. Total variation gets the best of several weights, judged against the truth. The model gets no tuning.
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
parser.add_argument("--out", type=Path, default=Path("runs/examples"))
parser.add_argument("--model", default="fast-gray", help="a pretrained model's name, or a checkpoint")
parser.add_argument("--quick", action="store_true", help="tiny images and a loose tolerance")
args = parser.parse_args()

SIZE, TOL, SIGMA = (24, 1e-2, 0.01) if args.quick else (96, 1e-4, 0.01)
WEIGHTS = 2.5e-4 * 2.0 ** torch.arange(4)


def psnr(x, truth):
    return -10 * torch.nn.functional.mse_loss(x.clamp(0, 1), truth).log10().item()


@torch.no_grad()
def reconstruct(truth, model):
    generator = torch.Generator().manual_seed(0)
    mask = ts.imaging.cartesian_mask(SIZE, acceleration=4, generator=generator)
    coils = ts.imaging.coil_maps((SIZE, SIZE), 8, generator=generator)
    H = ts.imaging.MRI(mask, coils) @ ts.AsComplex()  # A real image, complex data.
    y = H(truth)
    y = y + SIGMA * mask * torch.view_as_complex(torch.randn(*y.shape, 2, generator=generator))

    # Samples are independent, so one solve tries every weight.
    copies = y.expand(len(WEIGHTS), -1, -1, -1)
    tv = ts.CondatVu(A=ts.Box(0, 1), B=ts.GroupL2(WEIGHTS), L=ts.Gradient(), C=ts.LeastSquares(H, copies))
    tries = ts.solve(tv, H.adjoint(copies), tol=TOL, max_iter=3000).x.split(1)
    best = max(range(len(tries)), key=lambda k: psnr(tries[k], truth))
    return {
        "zero filling": H.adjoint(y),
        f"TV, weight {WEIGHTS[best]:.2g}": tries[best],
        Path(args.model).stem: model(y, sigma=SIGMA, operator=H),
    }


model = ts.load(args.model)
images = {"phantom": shepp_logan_phantom(), "abdomen": pydicom.examples.overlay.pixel_array[:, 92:392]}
figure, axes = plt.subplots(2, 4, figsize=(12, 6.4), layout="constrained", subplot_kw={"xticks": [], "yticks": []})
for row, (name, image) in zip(axes, images.items(), strict=True):
    truth = torch.tensor(resize(image / image.max(), (SIZE, SIZE)), dtype=torch.float32)[None, None]
    results = {f"{method}: {psnr(x, truth):.2f} dB": x for method, x in reconstruct(truth, model).items()}
    print(f"{name}:", "; ".join(results))
    for axis, (title, x) in zip(row, {name: truth, **results}.items(), strict=True):
        axis.imshow(x[0, 0], cmap="gray", vmin=0, vmax=0.7)
        axis.set_title(title)
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "mri.png")
plt.close(figure)
