# %% [markdown]
# # Reconstruct a CT scan from few views
#
# A CT scanner measures how much an object dims X-rays, from many directions. Fewer directions mean a lower dose, but
# the classical reconstruction then shows streaks. This example goes from photon counts to an image, and compares that
# reconstruction with total variation and with the pretrained `ct` model. That model is not validated for diagnosis.

# %%
import matplotlib.pyplot as plt
import pydicom.examples
import torch
from skimage.transform import resize

import torchsplit as ts

# %% [markdown]
# ## Simulate a scan
#
# The object is a slice through a spine, which comes with pydicom. `CT(size, views)` is the forward model for parallel
# rays. Its output is a *sinogram*, with one row for each view and one column for each detector.

# %%
torch.manual_seed(0)
SIZE, VIEWS, PHOTONS = 96, 30, 100_000
PEAK = 0.04  # The densest bone absorbs about 4% of the photons in each pixel.

image = resize(pydicom.examples.ct.pixel_array.astype(float), (SIZE, SIZE))
truth = PEAK * torch.tensor(image / image.max()).float()[None, None]
H = ts.imaging.CT(SIZE, VIEWS)
counts = torch.poisson(PHOTONS * (-H(truth)).exp())

# %% [markdown]
# ## Reconstruct
#
# `attenuation` turns counts into the sinogram. It needs the scanner's readings with no object (`flat`) and with no beam
# (`dark`). The `ct` model then takes the sinogram and the forward model, and estimates the noise by itself. A
# constraint says that attenuation cannot be negative.

# %%
y = ts.imaging.attenuation(counts, flat=PHOTONS, dark=0)
with torch.no_grad():
    classical = H.filtered_backprojection(y)
    learned = ts.load("ct")(y, operator=H, constraint=ts.Box(0.0))

# %% [markdown]
# ## Compare with total variation
#
# Total variation has a weight that must be tuned. A weight may differ between the samples of a batch, so one solve
# tries several. We keep the result nearest to the truth, which flatters this baseline.

# %%
weights = torch.tensor([0.01, 0.02, 0.04, 0.08])
method = ts.CondatVu(A=ts.Box(0.0), B=ts.GroupL2(weights), L=ts.Gradient())
fit = ts.LeastSquares(H, y.expand(len(weights), -1, -1, -1))
with torch.no_grad():
    tries = ts.solve(method, classical.expand(len(weights), -1, -1, -1), C=fit, tol=1e-4, max_iter=5000).x
best = (tries - truth).flatten(1).norm(dim=1).argmin()
print(f"the best weight is {weights[best]:.3f}")

# %%
results = {"backprojection": classical, "total variation": tries[best][None], "ct model": learned}
figure, axes = plt.subplots(2, 3, figsize=(9, 6.4), layout="constrained", subplot_kw={"xticks": [], "yticks": []})
for axis, (name, x) in zip(axes[0], results.items(), strict=True):
    axis.imshow(x[0, 0], cmap="gray", vmin=0.3 * PEAK, vmax=0.8 * PEAK)
    axis.set_title(f"{name}: {ts.imaging.psnr(x / PEAK, truth / PEAK):.1f} dB")
axes[1, 0].imshow(y[0, 0], cmap="gray", aspect="auto")
axes[1, 0].set(title="the sinogram", xlabel="detector", ylabel="view")
axes[1, 1].imshow(truth[0, 0], cmap="gray", vmin=0.3 * PEAK, vmax=0.8 * PEAK)
axes[1, 1].set_title("the truth")
axes[1, 2].imshow((learned - truth)[0, 0].abs(), cmap="gray", vmin=0, vmax=0.5 * PEAK / 5)
axes[1, 2].set_title("the model's error × 5")
plt.show()

# %% [markdown]
# [CT](../docs/ct.md) shows how to read a scanner's file and find its axis of rotation. For a fan-shaped beam and a
# limited arc, see the [fan-beam example](fan_beam.py).
