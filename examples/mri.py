"""Multi-coil MRI from a file in fastMRI's HDF5 layout: zero filling, total variation, and the pretrained model.

The file's ``kspace`` has the shape (slices, coils, rows, columns), or no axis of coils. If it has no ``mask``, it is
fully sampled: a third of its columns are kept, and the results are scored against all of them. The results are cropped
to the field of view that the file asks for, since scanners oversample the readout. Without a file, one is simulated
from an abdominal slice that pydicom bundles.
"""

import argparse
import io
from pathlib import Path
from xml.etree import ElementTree

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pydicom.examples
import torch
from skimage.transform import resize

import torchsplit as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("scan", nargs="?", type=Path, metavar="FILE.h5")
parser.add_argument("--slice", type=int, help="default: the middle one")
parser.add_argument("--out", type=Path, default=Path("runs/examples"))
parser.add_argument("--model", default="mri", help="a pretrained model's name, or a checkpoint")
parser.add_argument("--quick", action="store_true", help="a small simulated scan and a loose tolerance")
args = parser.parse_args()
torch.manual_seed(0)


def simulated(size):
    image = np.pad(pydicom.examples.overlay.pixel_array[:, 92:392], 45)
    x = torch.tensor(resize(image / image.max(), (size, size)), dtype=torch.complex64)[None, None]
    kspace = ts.imaging.MRI(torch.ones(size), ts.imaging.coil_maps((size, size), 8))(x)
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        file["kspace"] = 1e-4 * (kspace + 0.01 * torch.randn_like(kspace)).numpy()
    return buffer


def field_of_view(file):
    """The rows and columns of the final image, from the ISMRMRD header or else from the file's own reconstruction."""
    if "ismrmrd_header" in file:
        size = ElementTree.fromstring(file["ismrmrd_header"][()]).find(".//{*}reconSpace/{*}matrixSize")
        if size is not None:
            return int(size.findtext("{*}x")), int(size.findtext("{*}y"))
    return next(
        file[name].shape[-2:] for name in ("reconstruction_rss", "reconstruction_esc", "kspace") if name in file
    )


def cropped(x, size):
    top, left = (max(0, (have - want) // 2) for have, want in zip(x.shape[2:], size, strict=True))
    return x[..., top : top + size[0], left : left + size[1]]


with h5py.File(args.scan or simulated(80 if args.quick else 160)) as file:
    full = torch.from_numpy(file["kspace"][len(file["kspace"]) // 2 if args.slice is None else args.slice])
    given = torch.from_numpy(file["mask"][...]).bool() if "mask" in file else None
    size = field_of_view(file)
full = full.view(1, -1, *full.shape[-2:]).cfloat()
width = full.shape[-1]
mask = ts.imaging.cartesian_mask(width, 3, center=min(0.25, max(0.08, 20 / width))) if given is None else given
mask = mask & (full != 0).flatten(0, 2).any(0)  # Scanners pad k-space with zeros.
y = full * mask
maps = ts.imaging.estimate_coil_maps(y) if y.shape[1] > 1 else None
H = ts.imaging.MRI(mask, maps)

with torch.no_grad():
    start = H.adjoint(y)
    tv = ts.CondatVu(B=ts.GroupL2(0.002 * start.abs().max()), L=ts.Gradient(), C=ts.LeastSquares(H, y))
    results = {
        "zero filling": start,
        "total variation": ts.solve(tv, start, tol=1e-2 if args.quick else 1e-4, max_iter=3000).x,
        Path(args.model).stem: ts.load(args.model)(y, None if args.model == "mri" else 0.01 * start.abs().max(), H),
    }
results = {name: cropped(x, size) for name, x in results.items()}
truth = cropped(ts.imaging.MRI(torch.ones(width), maps).adjoint(full).abs(), size)

figure, axes = plt.subplots(1, 3, figsize=(10, 3.7), layout="constrained", subplot_kw={"xticks": [], "yticks": []})
for axis, (name, x) in zip(axes, results.items(), strict=True):
    score = "" if given is not None else f": {ts.imaging.psnr(x.abs() / truth.max(), truth / truth.max()):.2f} dB"
    print(name + score)
    axis.imshow(x[0, 0].abs(), cmap="gray", vmin=0, vmax=0.8 * truth.max())
    axis.set_title(name + score)
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "mri.png")
plt.close(figure)
