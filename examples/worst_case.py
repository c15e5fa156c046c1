# %% [markdown]
# # Test a network with its worst-case perturbation
#
# A denoiser shrinks random noise, yet some carefully chosen change in its input may be amplified many times. The ratio
# of the change in the output to the change in the input is called the *gain*.
#
# Two tools tell you about it. `ts.certify` gives an upper bound on the gain, for networks that are built to have one.
# `ts.audit` searches for a large gain in any network, and so gives a lower bound.

# %%
import matplotlib.pyplot as plt
import torch
from skimage import data

import torchsplit as ts

torch.manual_seed(0)

SIGMA = 0.1
truth = torch.tensor(data.camera()[None, None, 120:168, 225:273] / 255).float()
y = truth + SIGMA * torch.randn_like(truth)

# %% [markdown]
# ## Audit three pretrained denoisers
#
# `prox-gray` and `stable-gray` have a proved bound on their gain. `fast-gray` adapts its prior to the image with an
# unconstrained CNN, and has none. Both tools take the network, followed by the arguments of a call. Your own module
# works too.

# %%
results = {}
for name in ("prox-gray", "stable-gray", "fast-gray"):
    model = ts.load(name)
    bound = ts.certify(model, y, sigma=SIGMA).lipschitz
    audit = ts.audit(model, y, sigma=SIGMA, iterations=8)
    _, worst = audit.findings["gain"].pair  # The input, and the worst one found near it.
    with torch.no_grad():
        x, moved = model(y, sigma=SIGMA), model(worst, sigma=SIGMA)
    results[name] = {"x": x, "change in": worst - y, "change out": moved - x, "gain": audit.gain}
    limit = "no proved bound" if bound is None else f"proved bound {bound:.3g}"
    print(f"{name}: {ts.imaging.psnr(x, truth):.1f} dB, largest gain found {audit.gain:.2f}, {limit}")

# %% [markdown]
# ## Look at what the search found
#
# In each column, the two changes share one colour scale. So the lower picture is stronger than the one above it where
# the network amplifies the change.

# %%
figure, axes = plt.subplots(3, 3, figsize=(7.5, 7.4), layout="constrained", subplot_kw={"xticks": [], "yticks": []})
for (top, middle, bottom), (name, result) in zip(axes.T, results.items(), strict=True):
    top.imshow(result["x"][0, 0], cmap="gray", vmin=0, vmax=1)
    top.set_title(f"{name}: gain {result['gain']:.1f}")
    peak = 2 * result["change in"].abs().max()
    middle.imshow(result["change in"][0, 0], cmap="RdBu", vmin=-peak, vmax=peak)
    bottom.imshow(result["change out"][0, 0], cmap="RdBu", vmin=-peak, vmax=peak)
for axis, label in zip(axes[:, 0], ("output", "change in the input", "change in the output"), strict=True):
    axis.set_ylabel(label)
plt.show()

# %% [markdown]
# A tighter bound costs some image quality; [Pretrained models](../docs/models.md) measures how much on a full test set.
# An audit proves no bound: a longer search, or another image, may find a larger gain. If your network has no bound,
# you can still [confine its output](confine.py).
