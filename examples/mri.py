# %% [markdown]
# # Reconstruct an MRI scan
#
# An MRI scanner measures the Fourier transform of an image, called *k-space*, through several receiver coils. A faster
# scan skips some of its columns. This example reconstructs such a scan in three ways: by filling the gaps with zeros,
# by total variation, and with the pretrained `mri` model. That model is not validated for diagnosis.
#
# It reads a file in fastMRI's HDF5 layout. To use your own, set `SCAN` below, or run `python examples/mri.py FILE.h5`.

# %%
import argparse
import io
import sys
from pathlib import Path
from xml.etree import ElementTree

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pydicom.examples
import torch
from skimage.transform import resize

import torchsplit as ts

SCAN = None  # The path of a file. With None, a scan is simulated.

parser = argparse.ArgumentParser(description="Reconstruct one slice of a file in fastMRI's layout.")
parser.add_argument("scan", nargs="?", default=SCAN, metavar="FILE.h5")
parser.add_argument("--slice", type=int, help="default: the middle one")
parser.add_argument("--model", default="mri", help="a pretrained model's name, or a checkpoint")
parser.add_argument("--out", type=Path, help="a folder for the picture")
args = parser.parse_args([] if "ipykernel" in sys.modules else None)  # A notebook has no command line.

# %% [markdown]
# ## Read the scan
#
# The file's `kspace` has the shape `(slices, coils, rows, columns)`, or no axis of coils. The simulated one is a slice
# through an abdomen, which comes with pydicom, seen by eight coils. Scanners measure a larger area than they show, so
# the file also says what size to crop the result to.


# %%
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


with h5py.File(args.scan or simulated(160)) as file:
    full = torch.from_numpy(file["kspace"][len(file["kspace"]) // 2 if args.slice is None else args.slice])
    given = torch.from_numpy(file["mask"][...]).bool() if "mask" in file else None
    size = field_of_view(file)
full = full.view(1, -1, *full.shape[-2:]).cfloat()
print("k-space:", tuple(full.shape))

# %% [markdown]
# ## Build the forward model
#
# The forward model `H` turns an image into the measurements. It needs the mask of the measured columns, and a map of
# each coil's sensitivity, which is estimated from the centre of k-space. A file without a mask is fully sampled. We
# then keep a third of its columns, and score the results against the image from all of them.

# %%
width = full.shape[-1]
mask = ts.imaging.cartesian_mask(width, 3, center=min(0.25, max(0.08, 20 / width))) if given is None else given
mask = mask & (full != 0).flatten(0, 2).any(0)  # Scanners pad k-space with zeros.
y = full * mask
maps = ts.imaging.estimate_coil_maps(y) if y.shape[1] > 1 else None
H = ts.imaging.MRI(mask, maps)
print(f"{mask.float().mean():.0%} of k-space is used")

# %% [markdown]
# ## Reconstruct
#
# Total variation is the classical prior: it penalises the length of the image's gradient at each pixel. `CondatVu` is a
# method for such a sum of a penalty `B` on `Lx` and a smooth term `C`. The `mri` model needs only the data and `H`. It
# estimates the noise level by itself, and works in the scanner's units.

# %%
with torch.no_grad():
    start = H.adjoint(y)
    tv = ts.CondatVu(B=ts.GroupL2(0.002 * start.abs().max()), L=ts.Gradient(), C=ts.LeastSquares(H, y))
    sigma = None if args.model == "mri" else 0.01 * start.abs().max()  # Other models must be told the noise level.
    results = {
        "zero filling": start,
        "total variation": ts.solve(tv, start, tol=1e-4, max_iter=3000).x,
        f"{Path(args.model).stem} model": ts.load(args.model)(y, sigma, H),
    }


# %%
def cropped(x, size):
    top, left = (max(0, (have - want) // 2) for have, want in zip(x.shape[2:], size, strict=True))
    return x[..., top : top + size[0], left : left + size[1]]


results = {name: cropped(x, size) for name, x in results.items()}
truth = cropped(ts.imaging.MRI(torch.ones(width), maps).adjoint(full).abs(), size)

figure, axes = plt.subplots(2, 3, figsize=(9, 6.2), layout="constrained", subplot_kw={"xticks": [], "yticks": []})
for (above, below), (name, x) in zip(axes.T, results.items(), strict=True):
    score = "" if given is not None else f": {ts.imaging.psnr(x.abs() / truth.max(), truth / truth.max()):.1f} dB"
    print(name + score)
    above.imshow(x[0, 0].abs(), cmap="gray", vmin=0, vmax=0.8 * truth.max())
    above.set_title(name + score)
    below.imshow((x.abs() - truth)[0, 0].abs(), cmap="gray", vmin=0, vmax=0.8 * truth.max() / 5)
axes[1, 0].set_ylabel("error × 5" if given is None else "change from zero filling × 5")
if args.out:
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "mri.png")
plt.show()

# %% [markdown]
# [MRI](../docs/mri.md) covers volumes, radial and spiral trajectories, and the model's options.
