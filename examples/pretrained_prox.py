# %% [markdown]
# # Use the pretrained prox in three methods
#
# *Plug-and-play* methods solve an inverse problem by alternating between a denoiser and a step toward the data. With an
# ordinary denoiser they may drift or diverge. The `prox-gray` denoiser is *firmly nonexpansive*, which is the property
# of a proximal map that convergence proofs need. So it can take the place of a proximal map in a splitting method.
#
# This example removes a blur with it, in three methods. It was trained only to remove noise.

# %%
import matplotlib.pyplot as plt
import torch
from skimage import data

import torchsplit as ts

torch.manual_seed(0)

truth = torch.nn.functional.avg_pool2d(torch.tensor(data.camera()[None, None, 50:290, 130:370] / 255).float(), 3)
H = ts.Blur(ts.imaging.gaussian_kernel(9, 1.5), "circular")
y = H(truth) + 0.03 * torch.randn_like(truth)

# %% [markdown]
# ## One problem, three methods
#
# `as_operator(sigma)` turns the denoiser into a term of a problem. A larger `sigma` gives a smoother image, and so does
# a smaller `weight` on the data term. A `sigma` of about half the noise level works well here. Each method uses the two
# terms in its own way:
#
# | method | how it uses the data term | when to choose it |
# |---|---|---|
# | `ForwardBackward` | takes a gradient step | you can only apply `H` and its adjoint |
# | `DouglasRachford` | solves a least-squares problem in `H` | that is cheap, as it is for a circular blur |
# | `ChambollePock` | keeps `H` apart from the loss on `Hx` | you want another loss, such as `ts.Poisson` |

# %%
SIGMA, WEIGHT = 0.015, 1.5
prox = ts.load("prox-gray").as_operator(SIGMA)
fit = ts.LeastSquares(H, y, weight=WEIGHT)
methods = {
    "ForwardBackward": ts.ForwardBackward(A=prox, C=fit),
    "DouglasRachford": ts.DouglasRachford(A=prox, B=fit),
    "ChambollePock": ts.ChambollePock(A=prox, B=ts.LeastSquares(ts.Identity(), y, weight=WEIGHT), L=H),
}

with torch.no_grad():
    paths = {name: ts.Unrolled(method, depth=50).iterates(y) for name, method in methods.items()}
results = {name: path[-1] for name, path in paths.items()}
for name, x in results.items():
    status = ts.certify(ts.Unrolled(methods[name], depth=1), y).status
    print(f"{name}: {ts.imaging.psnr(x, truth):.2f} dB, convergence {status}")

# %%
figure, (*axes, curves) = plt.subplots(1, 3, figsize=(9.5, 3.4), layout="constrained")
for axis, (name, x) in zip(axes, {"blurred": y, "restored": results["DouglasRachford"]}.items(), strict=True):
    axis.imshow(x[0, 0], cmap="gray", vmin=0, vmax=1)
    axis.set(title=f"{name}: {ts.imaging.psnr(x, truth):.1f} dB", xticks=[], yticks=[])
for (name, path), style in zip(paths.items(), ("-", "--", ":"), strict=True):
    curves.plot(range(1, len(path) + 1), [ts.imaging.psnr(x, truth) for x in path], style, label=name)
curves.set(xlabel="iteration", title="PSNR (dB)")
curves.legend()
plt.show()

# %% [markdown]
# All three approach the same image, because they solve the same problem. The proof says that each converges if that
# problem has a solution. Each iteration here costs one pass of the denoiser; in `ForwardBackward`, a `weight` near 2 or
# above would take several. You can also train such a network end to end, as in [the first example](unrolled.py).
# [Learned operators](../docs/learned.md) says which methods take the prox, and at what cost.
