# %% [markdown]
# # Put a safeguard around a learned solver
#
# A network can learn to solve one family of problems in far fewer iterations than a general method needs. Give it a
# problem from outside that family, and it may diverge. `ts.Safeguarded` tests each step that the network proposes. It
# takes the step if it makes progress, and otherwise takes the general method's own step. The result converges either
# way.

# %%
import warnings

import matplotlib.pyplot as plt
import torch
from torch import nn

import torchsplit as ts

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)

# %% [markdown]
# ## The problems
#
# Each problem is to minimise `½‖Mx − y‖²` over `x ≥ 0`, with its own matrix `M`. The general method is projected
# gradient descent, which is slow here because the columns of `M` differ in size. Within the family, the first columns
# are always the large ones. Outside it, they are the small ones.

# %%
SIZE = 20
method = ts.ForwardBackward(A=ts.Box(0.0), step=1.0, relaxation=1.0)


def problems(count, familiar=True):
    """Data terms and their solutions."""
    sizes = torch.logspace(0, -1, SIZE)
    M = torch.randn(count, 8 * SIZE, SIZE) * (sizes if familiar else sizes.flip(0))
    M, x = M / (1.001 * torch.linalg.matrix_norm(M, 2, keepdim=True)), torch.randn(count, SIZE).relu()
    return ts.LeastSquares(ts.Matrix(M), (M @ x[..., None])[..., 0]), x


# %% [markdown]
# ## Train a solver
#
# The network learns a separate step size for each unknown. It is an ordinary module, with no constraint on its weights.
# `Safeguarded` will call it with the current point and a `context` that holds the problem. Calling the data term, as in
# `fit(z)`, gives its gradient.


# %%
class Preconditioner(nn.Module):
    def __init__(self):
        super().__init__()
        self.logarithm = nn.Parameter(torch.zeros(SIZE))

    def forward(self, z, context):
        return self.step(z, context.operators.C)

    def step(self, z, fit):
        return (z - self.logarithm.exp() * fit(z)).relu()

    def iterates(self, z, fit, count):
        fit = fit.prepare(z)
        return [z := self.step(z, fit) for _ in range(count)]


proposal = Preconditioner()
optimiser = torch.optim.Adam(proposal.parameters(), 0.1)
for _ in range(200):
    fit, x = problems(32)
    optimiser.zero_grad()
    (proposal.iterates(0 * x, fit, 6)[-1] - x).square().sum(1).log().mean().backward()
    optimiser.step()

# %% [markdown]
# ## Try it inside and outside the family
#
# If a network's steps are all refused, the library warns, since that often means a mistake. Here we expect it.

# %%
warnings.filterwarnings("ignore", "Safeguarded refused the proposal")
COUNT, errors = 600, {}
for where in ("inside", "outside"):
    fit, x = problems(32, familiar=where == "inside")
    with torch.no_grad():
        paths = {
            "general method": ts.Unrolled(method, COUNT).iterates(0 * x, C=fit),
            "network alone": proposal.iterates(0 * x, fit, COUNT),
            "safeguarded": ts.Unrolled(ts.Safeguarded(method, proposal), COUNT).iterates(0 * x, C=fit),
        }
    for name, path in paths.items():
        error = errors[where, name] = ((torch.stack(path) - x).norm(dim=2) / x.norm(dim=1)).mean(1)
        outcome = f"1% error after {(error < 0.01).int().argmax() + 1} iterations" if error[-1] < 0.01 else "diverges"
        print(f"{where} the family, {name}: {outcome}")

# %%
figure, axes = plt.subplots(1, 2, figsize=(8, 4), sharey=True, layout="constrained")
for axis, where in zip(axes, ("inside", "outside"), strict=True):
    for name, style in zip(paths, ("-", "--", "k:"), strict=True):
        axis.loglog(range(1, COUNT + 1), errors[where, name].clamp_max(1e9), style, linewidth=2.5, label=name)
    axis.set(title=f"{where} the family", xlabel="iteration", ylim=(1e-8, 1e3))
axes[0].set_ylabel("relative error")
axes[0].legend()
plt.show()

# %% [markdown]
# The safeguard guarantees where the iterations end up. It says nothing about the output after a few of them; for that,
# [confine the network](confine.py). [Your own network](../docs/own-network.md) has the details.
