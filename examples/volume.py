# %% [markdown]
# # Deconvolve a volume, with error bars
#
# A fluorescence microscope blurs a specimen, most of all in depth, and counts few photons in each voxel. This example
# undoes the blur in three dimensions with a pretrained prior, and gives each voxel an interval that should hold its
# true brightness.

# %%
import matplotlib.pyplot as plt
import torch
from skimage.restoration import richardson_lucy

import torchsplit as ts

# %% [markdown]
# ## Simulate a stack
#
# The specimen is a few stained cell nuclei, each with a dark nucleolus. A volume has the shape
# `(batch, channels, depth, height, width)`. With a real microscope, `counts` is your stack, and `kernel` is the
# measured image of a tiny bead, scaled to sum to 1.

# %%
torch.manual_seed(0)
SHAPE, SPACING = (16, 40, 40), (2.0, 1.0, 1.0)  # The slices are twice as far apart as the pixels.
grid = torch.cartesian_prod(*[step * torch.arange(n) for n, step in zip(SHAPE, SPACING, strict=True)])
truth = torch.full((len(grid),), 5.0)
for *centre, radius in [(16, 12, 12, 8), (14, 27, 26, 10), (16, 8, 31, 6), (15, 30, 8, 6)]:
    distance = (grid - torch.tensor(centre)).norm(dim=1)
    truth += 400 / radius * (torch.sigmoid(2 * (radius - distance)) - 0.8 * torch.sigmoid(2 * (radius / 3 - distance)))
truth = truth.view(1, 1, *SHAPE)

along, across = ((-(torch.arange(-3.0, 4) ** 2) / (2 * width**2)).exp() for width in (1.5, 1.3))
kernel = along[:, None, None] * across[:, None] * across
kernel /= kernel.sum()
H = ts.Blur(kernel, "reflect", ndim=3)
counts = torch.poisson(H(truth))

# %% [markdown]
# ## Deconvolve
#
# One call does it. `noise="poisson"` says that the data are photon counts, so the result is non-negative and keeps the
# total amount of light. If you need no error bars, `ts.imaging.reconstruct` returns `x` alone and is faster.

# %%
x, low, high = ts.imaging.reconstruct_with_interval(counts, H, "poisson", gain=1, spacing=SPACING, coverage=0.9)
covered = float(((low <= truth) & (truth <= high)).float().mean())
print(f"the 90% intervals hold the truth in {covered:.1%} of the voxels")

# %% [markdown]
# The usual tool for this job is the Richardson–Lucy method. We stop it at the iteration count that is best for this
# stack.

# %%
padded = torch.nn.functional.pad(counts, [6] * 6, "reflect")[0, 0].numpy()
tries = [richardson_lucy(padded, kernel.numpy(), count, clip=False)[6:-6, 6:-6, 6:-6] for count in (5, 10, 20, 40)]
classical = min((torch.tensor(t)[None, None] for t in tries), key=lambda t: (t - truth).norm())
volumes = {"measured": counts, "Richardson–Lucy": classical, "torchsplit": x, "truth": truth}

SLICE, ROW, peak = 7, 27, truth.max()
figure, axes = plt.subplot_mosaic("abcd;efgh;iiii", figsize=(9, 6.6), height_ratios=[5, 4, 5], layout="constrained")
for above, below, (name, volume) in zip("abcd", "efgh", volumes.items(), strict=True):
    score = "" if volume is truth else f"\n{ts.imaging.psnr(volume / peak, truth / peak):.1f} dB"
    axes[above].imshow(volume[0, 0, SLICE], cmap="magma", vmin=0, vmax=peak)
    axes[above].set(title=name + score, xticks=[], yticks=[])
    axes[below].imshow(volume[0, 0, :, ROW], cmap="magma", vmin=0, vmax=peak, aspect=SPACING[0])
    axes[below].set(xticks=[], yticks=[])
axes["a"].set_ylabel("from above")
axes["e"].set_ylabel("from the side")
axes["d"].axhline(ROW, color="white", linestyle=":")
line, profile = (0, 0, SLICE, ROW), axes["i"]
profile.fill_between(range(SHAPE[2]), low[line], high[line], alpha=0.3, label="90% interval")
profile.plot(x[line], label="torchsplit")
profile.plot(truth[line], "k.", label="truth")
profile.set(xlabel="position along the dotted line", ylabel="photons")
profile.legend()
plt.show()

# %% [markdown]
# ## What to trust
#
# The prior removes the noise, but also smooths away the nucleoli of the two small nuclei. For thin, bright structures
# such as membranes, pass a `strength` below 1, or Richardson–Lucy may do as well.
#
# The intervals are *calibrated*, not proved. Their width was set to hold the truth in 90% of the pixels of photographs,
# on average. On this smooth specimen they are wider than they need to be. With a wrong kernel they can be too narrow,
# and their misses gather at fine detail. [Error bars, counts and volumes](../docs/science.md) shows how to calibrate
# them on your own data.
