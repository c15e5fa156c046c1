# %% [markdown]
# # Port a published network, and confine it
#
# Most published reconstruction networks contain an unconstrained CNN, so nothing is known about what they may return.
# `ts.imaging.Confined` wraps such a network without changing it. It keeps each patch of the output near a classical
# reconstruction, on which the network has no influence. A good image passes almost unchanged, and a bad one is pulled
# back.
#
# This example ports MoDL (Aggarwal, Mani and Jacob, 2019), trains it for MRI, confines it, and then breaks it on
# purpose.

# %%
import copy

import matplotlib.pyplot as plt
import torch
from torch import nn

import torchsplit as ts

# %% [markdown]
# ## The data
#
# The images are random ellipses. The forward model `H` is an MRI scanner that measures a third of the columns of the
# image's Fourier transform. Images and measurements are complex.

# %%
torch.manual_seed(0)
SIZE, SIGMA = 40, 0.01
H = ts.imaging.MRI(ts.imaging.cartesian_mask(SIZE, 3, center=0.15))


def scans(count):
    grid = torch.cartesian_prod(*[torch.linspace(-1, 1, SIZE)] * 2)
    centres, shapes = torch.rand(count, 6, 1, 2) - 0.5, 3 * torch.eye(2) + 0.7 * torch.randn(count, 6, 2, 2)
    ellipses = torch.sigmoid(30 * (1 - ((grid - centres) @ shapes).norm(dim=-1)))
    x = (0.4 * torch.rand(count, 6, 1) * ellipses).sum(1).view(count, 1, SIZE, SIZE).cfloat()
    y = H(x)
    return y + SIGMA * torch.complex(torch.randn(y.shape), torch.randn(y.shape)), x


# %% [markdown]
# ## Port the network
#
# `Confined` calls a network as `network(y, operator=H)`. So a port only has to take its physics from that argument:
#
# | in the paper | here |
# |---|---|
# | the zero-filled image `Aᴴb` | `operator.adjoint(y)` |
# | the data-consistency layer `(AᴴA + λI)⁻¹(Aᴴb + λz)` | `ts.LeastSquares(operator, y).resolvent(z, 1 / λ)` |
#
# The rest is plain PyTorch. The CNN is far smaller than the paper's, so that it trains in seconds.


# %%
class MoDL(nn.Module):
    def __init__(self, width=16):
        super().__init__()
        first, middle, last = (nn.Conv2d(i, o, 3, padding=1) for i, o in [(2, width), (width, width), (width, 2)])
        self.cnn = nn.Sequential(first, nn.ReLU(), middle, nn.ReLU(), last)

    def forward(self, y, operator):
        fit, x = ts.LeastSquares(operator, y), operator.adjoint(y)
        for _ in range(3):
            correction = self.cnn(torch.cat([x.real, x.imag], 1))
            x = fit.resolvent(x + torch.complex(*correction.chunk(2, 1)), 10.0)
        return x


STEPS = 250
net = MoDL()
optimiser = torch.optim.Adam(net.parameters(), lr=0.01)
schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.01, total_steps=STEPS)
for _ in range(STEPS):
    y, x = scans(4)
    optimiser.zero_grad()
    (net(y, H) - x).abs().square().mean().log().backward()
    optimiser.step()
    schedule.step()

# %% [markdown]
# ## Confine it
#
# `Confined` first makes its own *reference* image by total variation. It then allows each 8 × 8 patch of the output to
# be at most a certain *radius* from the reference. `calibrate` sets the radii from examples with known answers, so that
# the true image lies within the radius in 98% of patches, on average. It never runs the network.

# %%
safe = ts.imaging.Confined(net)
y, x = scans(100)
safe.calibrate([{"y": y, "operator": H, "sigma": SIGMA, "target": x}], coverage=0.98)

y, truth = scans(100)
coverage = float(safe.covered([{"y": y, "operator": H, "sigma": SIGMA, "target": truth}]).mean())
print(f"on new images, the truth is within the radius in {coverage:.1%} of the patches")

# %% [markdown]
# ## Break it
#
# One copy of the network gets noise added to its weights. Another paints a bright spot into every image. The same
# calibration serves for both. `inspect` returns the network's own image, the confined one, and maps of what happened.

# %%
damaged = copy.deepcopy(net).requires_grad_(False)
for weight in damaged.parameters():
    weight += 0.15 * torch.randn_like(weight)

spot = torch.zeros(SIZE, SIZE)
spot[26:31, 10:15] = 0.6
inventive = copy.deepcopy(net)
inventive.register_forward_hook(lambda module, inputs, x: x + spot)

y, truth, results = y[:8], truth[:8], {}
for name, network in {"trained": net, "damaged weights": damaged, "invents a spot": inventive}.items():
    safe.network = network
    with torch.no_grad():
        results[name] = safe.inspect(y, operator=H, sigma=SIGMA)._asdict()
    before, after = (ts.imaging.psnr(results[name][key], truth) for key in ("free", "x"))
    print(f"{name}: {before:.1f} dB alone, {after:.1f} dB confined")
print(f"zero filling: {ts.imaging.psnr(H.adjoint(y), truth):.1f} dB")
print(f"the reference: {ts.imaging.psnr(results['trained']['reference'], truth):.1f} dB")

# %% [markdown]
# Confinement leaves the trained network as it was, and pulls both broken ones back toward the reference. After only
# seconds of training, this network does not yet beat the reference, since total variation suits ellipses very well.

# %%
rows = {"free": "the network alone", "x": "confined", "moved": "how far it was moved"}
figure, axes = plt.subplots(3, 3, figsize=(7, 6.6), layout="constrained", subplot_kw={"xticks": [], "yticks": []})
for column, (name, result) in zip(axes.T, results.items(), strict=True):
    column[0].set_title(name)
    for axis, key in zip(column, rows, strict=True):
        colours, top = ("magma", 0.3) if key == "moved" else ("gray", truth[0].abs().max())
        shown = axis.imshow(result[key][0, 0].abs(), cmap=colours, vmin=0, vmax=top)
for axis, label in zip(axes[:, 0], rows.values(), strict=True):
    axis.set_ylabel(label)
figure.colorbar(shown, ax=axes[2], extend="max")
plt.show()

# %% [markdown]
# ## What is guaranteed
#
# Whatever the network computes, each patch of the output is within its radius of the reference. That limits the size
# of invented detail, but does not rule it out. The 98% holds only for data like the calibration images.
#
# [Confinement](../docs/confinement.md) has the details, and [What a paper may claim](../docs/claims.md) the wording.
# [`ts.zoo`](../docs/own-network.md) has ready-made versions of MoDL, VarNet and other published networks.
