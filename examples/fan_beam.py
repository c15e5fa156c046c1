"""Reconstruct a fan-beam scan of the Helsinki Tomography Challenge 2022, from the geometry in its file.

The result is 512 × 512, in attenuation per millimetre, and oriented like the challenge's segmentations. Without a file,
a scan of a disc with holes is simulated.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.io
import torch
import torch.nn.functional as F
from scipy.ndimage import distance_transform_edt

import torchsplit as ts

SIDE = 512
NOISE = 0.004
"""The model's error as a share of the longest path. The coarse grid outweighs the photon noise."""
HARDENING = 0.27
"""The second-order correction for beam hardening in acrylic, fitted to the challenge's full training scans."""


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", nargs="?", type=Path, metavar="FILE.mat")
    parser.add_argument("--out", type=Path, default=Path("runs/examples"), help="a .npy file, or a folder for a plot")
    parser.add_argument("--model", default="ct", help="a pretrained model's name, or a checkpoint")
    parser.add_argument("--quick", action="store_true", help="a very coarse grid")
    args = parser.parse_args()
    size = 32 if args.quick else 64
    if args.scan:
        y, parameters = read_scan(args.scan)
    else:
        lengths = {"distanceSourceOrigin": 410, "distanceSourceDetector": 550, "effectivePixelSizePost": 0.15}
        parameters = {"angles": np.arange(0, 120, 4), "pixelSizePost": 0.2, "numDetectorsPost": 560, **lengths}
        axis = torch.linspace(-1, 1, size)
        disc = (axis[:, None].hypot(axis) < 0.9) & ((axis[:, None] - 0.3).hypot(axis + 0.2) > 0.25)
        y = scanner(parameters, size)(0.03 * disc[None, None])
        y = ((1 + 4 * HARDENING * y).sqrt() - 1) / (2 * HARDENING)
    x = reconstruct(y, parameters, ts.load(args.model), size)
    print(f"{y.shape[2]} views; the material attenuates {x[x > x.max() / 2].median():.3f} per mm")
    if args.out.suffix == ".npy":
        args.out.parent.mkdir(parents=True, exist_ok=True)
        np.save(args.out, x.numpy())
    else:
        args.out.mkdir(parents=True, exist_ok=True)
        plt.imsave(args.out / "fan_beam.png", x, cmap="gray")


if __name__ == "__main__":
    main()
