# %% [markdown]
# # Learn the forward model through a reconstruction
#
# A pretrained model is differentiable in its forward model, the linear map from an image to its measurements. So
# anything that this map depends on can be fitted by gradient descent on the reconstruction's error. This example
# recovers the width of a blur, and then chooses which columns of k-space, the image's Fourier transform, an MRI scan
# should measure. The model's own weights stay fixed.

# %%
import matplotlib.pyplot as plt
import torch

import torchsplit as ts
from torchsplit.imaging import MRI, gaussian_kernel, psnr

torch.manual_seed(0)
photograph = ts.imaging.read_image(ts.imaging.sample_paths()["camera"]).pixels[None]
photograph = torch.nn.functional.avg_pool2d(photograph, 4)
model = ts.load("fast-gray").requires_grad_(False)

# %% [markdown]
# ## Recover the width of a blur
#
# We have a known test object and a blurred picture of it. Deblurring with too narrow a kernel leaves the picture soft,
# and too wide a kernel makes it ring. The error is least near the true width.

# %%
TRUE_WIDTH = 1.5
clean = photograph[..., 20:44, 48:72]
blurred = ts.Blur(gaussian_kernel(9, TRUE_WIDTH), "reflect")(clean) + 0.01 * torch.randn_like(clean)

width = torch.tensor(0.8, requires_grad=True)
optimizer, widths = torch.optim.Rprop([width], lr=0.15), [width.item()]
for _ in range(7):
    optimizer.zero_grad()
    restored = model(blurred, 0.01, ts.Blur(gaussian_kernel(9, width), "reflect"))
    (restored - clean).square().mean().backward()
    optimizer.step()
    widths.append(width.item())
print(f"width: from {widths[0]:.2f} to {widths[-1]:.2f}; the true one is {TRUE_WIDTH}")

# %% [markdown]
# ## Learn an MRI mask
#
# A choice of columns has no gradient, so we first share the scan's time among all of them. A column that gets four
# times the time has twice the signal for the same noise. Afterwards we keep the six that got the most time. The
# k-space of a real image is symmetric, so only one half of it is on offer.

# %%
COLUMNS, KEPT, SIGMA = 12, 6, 0.03


def scan(images, mask):
    H = MRI(torch.cat([torch.zeros(COLUMNS), mask])) @ ts.AsComplex()
    kspace = H(images)
    return model(kspace + SIGMA * 2**0.5 * torch.randn_like(kspace), SIGMA, H)


training = photograph[..., 36:60, 72:96]
scores = torch.zeros(COLUMNS, requires_grad=True)
optimizer = torch.optim.Adam([scores], lr=0.3)
for _ in range(4):
    optimizer.zero_grad()
    (scan(training, (KEPT * scores.softmax(0)).sqrt()) - training).square().mean().log().backward()
    optimizer.step()

masks = {
    "regular": (torch.arange(COLUMNS) % 2 == 0).float(),
    "learned": torch.zeros(COLUMNS).index_fill(0, scores.topk(KEPT).indices, 1),
}
results = {name: scan(clean, mask) for name, mask in masks.items()}
for name, x in results.items():
    print(f"{name} mask: {psnr(x, clean):.1f} dB on an image that was not trained on")

# %%
figure, axes = plt.subplot_mosaic(
    [["width", "time", "time"], ["truth", "regular", "learned"]], figsize=(8, 5), layout="constrained"
)
axes["width"].plot(widths, ".-")
axes["width"].axhline(TRUE_WIDTH, color="k", linestyle="--")
axes["width"].set(xlabel="step", ylabel="width of the blur")
colours = ["tab:orange" if kept else "0.7" for kept in masks["learned"]]
axes["time"].bar(torch.arange(COLUMNS), scores.detach().softmax(0), color=colours)
axes["time"].set(xlabel="column of k-space (orange: kept)", ylabel="share of the time")
for name, x in {"truth": clean, **results}.items():
    axes[name].imshow(x[0, 0], cmap="gray", vmin=0, vmax=1)
    axes[name].set(title=name if name == "truth" else f"{name} mask", xticks=[], yticks=[])
plt.show()

# %% [markdown]
# The regular mask takes every other column. The learned one has found that low frequencies matter most.
#
# The gradient is exact: it goes through every stage of the model.
# [Error bars, counts and volumes](../docs/science.md#learning-the-forward-model) says what that costs.
