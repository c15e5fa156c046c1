# %% [markdown]
# # Reconstruct a fan-beam scan over a limited arc
#
# A real CT scanner has a fan of rays, lengths in millimetres, and physics that a linear model leaves out. This example
# handles those for the Helsinki Tomography Challenge 2022, whose objects are acrylic discs with holes, scanned over
# only part of a circle. It shows how to add what you know about an object to the pretrained `ct` model.
#
# To use one of the challenge's files, set `SCAN` below, or run `python examples/fan_beam.py FILE.mat --out x.npy`. The
# result is 512 × 512, in attenuation per millimetre, and oriented like the challenge's segmentations.

# %%
import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.io
import torch
import torch.nn.functional as F
from scipy.ndimage import distance_transform_edt

import torchsplit as ts

SCAN = None  # The path of a file. With None, a scan is simulated.
SIDE = 512

# %% [markdown]
# ## Describe the scanner
#
# `FanBeamCT` takes the geometry that the file holds. The reconstruction runs on a coarser grid than the scan, so this
# function can also join neighbouring detectors (`binning`) and skip views (`every`).


# %%
def read_scan(path):
    """The sinogram and the parameters, from a full or a limited scan."""
    scan = next(value for name, value in scipy.io.loadmat(path, simplify_cells=True).items() if name.startswith("Ct"))
    return torch.as_tensor(scan["sinogram"], dtype=torch.float32)[None, None], scan["parameters"]


def scanner(parameters, size, binning=1, every=1):
    """The forward model for a coarser image, joined detectors and fewer views."""
    return ts.imaging.FanBeamCT(
        size,
        np.asarray(parameters["angles"], float)[::every],
        float(parameters["distanceSourceOrigin"]),
        float(parameters["distanceSourceDetector"]),
        pixel_size=float(parameters["effectivePixelSizePost"]) * SIDE / size,
        detectors=int(parameters["numDetectorsPost"]) // binning,
        detector_size=float(parameters["pixelSizePost"]) * binning,
    )


# %% [markdown]
# ## Use what you know
#
# A limited arc leaves much of the image undetermined, so knowledge of the object matters. `reconstruct` uses three
# facts:
#
# 1. Thick acrylic absorbs less per millimetre than thin acrylic, an effect called *beam hardening*. A quadratic
#    corrects it.
# 2. The object is a disc, whose outline can be read from its shadow.
# 3. Inside the disc there are only holes. So the model reconstructs the holes, and a `Box` constraint keeps them
#    between zero and the solid disc.

# %%
HARDENING = 0.27  # Fitted to the challenge's full training scans.
NOISE = 0.004  # As a share of the largest measurement. It is mostly the coarse grid's error, not photon noise.


def disc_in_shadow(y, parameters):
    """The challenge's objects are discs. This is the largest within the pixels that no ray through air crosses."""
    H, air = scanner(parameters, SIDE), (y < 0.05 * y.max()).float()
    depth = distance_transform_edt((H.adjoint(air) < 0.01 * H.adjoint(torch.ones_like(y)))[0, 0])
    (row, column), axis = np.unravel_index(depth.argmax(), depth.shape), torch.arange(float(SIDE))
    return ((axis[:, None] - row).hypot(axis - column) <= depth.max()).float()[None, None]


@torch.no_grad()
def reconstruct(y, parameters, model, size=64):
    """Over a limited arc the prior must carry edges far, which it does best on a coarse grid."""
    binning, every = SIDE // size, max(1, y.shape[2] // 60)
    disc = F.avg_pool2d(disc_in_shadow(y, parameters), binning)
    H, y = scanner(parameters, size, binning, every), y[:, :, ::every]
    y = F.avg_pool2d(y * (1 + HARDENING * y), (1, binning))
    # Some rays miss every hole, and give the material's attenuation.
    chords = H(disc)
    solid = (y / chords)[chords > chords.max() / 4].quantile(0.98) * disc
    holes = model(H(solid) - y, NOISE * y.max(), H, constraint=ts.Box(0.0, solid))
    return F.interpolate(solid - holes, SIDE, mode="bicubic").clamp_min(0)[0, 0]


# %% [markdown]
# ## Run it
#
# The simulated scan has 30 views over 120°, of a disc that attenuates 0.03 per millimetre.


# %%
def simulated():
    lengths = {"distanceSourceOrigin": 410, "distanceSourceDetector": 550, "effectivePixelSizePost": 0.15}
    parameters = {"angles": np.arange(0, 120, 4), "pixelSizePost": 0.2, "numDetectorsPost": 560, **lengths}
    axis = torch.linspace(-1, 1, 128)
    disc = axis[:, None].hypot(axis) < 0.9
    for row, column, radius in [(0.3, -0.3, 0.25), (-0.4, -0.2, 0.17), (0.0, 0.45, 0.2)]:
        disc &= (axis[:, None] - row).hypot(axis - column) > radius
    y = scanner(parameters, 128)(0.03 * disc[None, None])
    return ((1 + 4 * HARDENING * y).sqrt() - 1) / (2 * HARDENING), parameters


if __name__ == "__main__":  # Other programs can import the functions above.
    parser = argparse.ArgumentParser(description="Reconstruct a scan of the Helsinki Tomography Challenge 2022.")
    parser.add_argument("scan", nargs="?", default=SCAN, metavar="FILE.mat")
    parser.add_argument("--model", default="ct", help="a pretrained model's name, or a checkpoint")
    parser.add_argument("--out", type=Path, help="a .npy file for the result, or a folder for its picture")
    args = parser.parse_args([] if "ipykernel" in sys.modules else None)  # A notebook has no command line.

    y, parameters = read_scan(args.scan) if args.scan else simulated()
    x = reconstruct(y, parameters, ts.load(args.model))
    print(f"{y.shape[2]} views; the material attenuates {x[x > x.max() / 2].median():.3f} per mm")

    if args.out is None:
        figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.8), layout="constrained")
        left.imshow(y[0, 0], cmap="gray", aspect="auto")
        left.set(title="the sinogram", xlabel="detector", ylabel="view")
        figure.colorbar(right.imshow(x, cmap="gray"), label="attenuation per mm")
        right.set(title="the reconstruction", xticks=[], yticks=[])
        plt.show()
    elif args.out.suffix == ".npy":
        args.out.parent.mkdir(parents=True, exist_ok=True)
        np.save(args.out, x.numpy())
    else:
        args.out.mkdir(parents=True, exist_ok=True)
        plt.imsave(args.out / "fan_beam.png", x, cmap="gray")

# %% [markdown]
# [Pretrained models](../docs/models.md) has the scores on the challenge's measured scans.
