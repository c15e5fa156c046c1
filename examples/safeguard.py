"""A learned solver inside its family of problems and outside it, with and without a safeguard.

The problems are ill-conditioned non-negative least squares. A free layer learns a preconditioner that suits the family.
On problems whose steep directions lie elsewhere it overshoots, and the safeguard falls back on the method's own steps.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import nn

import torchsplit as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs/examples"))
parser.add_argument("--quick", action="store_true", help="less training")
args = parser.parse_args()
torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
SIZE, COUNT = 20, 300 if args.quick else 1500
method = ts.ForwardBackward(A=ts.Box(0.0), step=1.0, relaxation=1.0)


def problems(count, familiar=True):
    """Data terms and their solutions. In the family, the columns' sizes always fall in the same order."""
    sizes = torch.logspace(0, -1, SIZE)
    M = torch.randn(count, 8 * SIZE, SIZE) * (sizes if familiar else sizes.flip(0))
    M, x = M / (1.001 * torch.linalg.matrix_norm(M, 2, keepdim=True)), torch.randn(count, SIZE).relu()
    return ts.LeastSquares(ts.Matrix(M), (M @ x[..., None])[..., 0]), x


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
for _ in range(80 if args.quick else 300):
    fit, x = problems(32)
    optimiser.zero_grad()
    (proposal.iterates(0 * x, fit, 6)[-1] - x).square().sum(1).log().mean().backward()
    optimiser.step()

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
for axis, title in zip(axes, ("inside the family", "outside the family"), strict=True):
    fit, x = problems(64, title.startswith("inside"))
    with torch.no_grad():
        paths = {
            "plain": ts.Unrolled(method, COUNT).iterates(0 * x, C=fit),
            "free": proposal.iterates(0 * x, fit, COUNT),
            "safeguarded": ts.Unrolled(ts.Safeguarded(method, proposal), COUNT).iterates(0 * x, C=fit),
        }
    for (name, path), style in zip(paths.items(), ("-", "--", ":"), strict=True):
        error = ((torch.stack(path) - x).norm(dim=2) / x.norm(dim=1)).mean(1)
        reached = int((error < 1e-2).int().argmax()) + 1 if error[-1] < 1e-2 else "never"
        print(f"{title}, {name}: iterations to 1%: {reached}; last error {error[-1]:.1e}")
        axis.loglog(range(1, COUNT + 1), error.clamp(1e-12, 1e3), style, linewidth=2, label=name)
    axis.set(title=title, xlabel="iteration")
axes[0].set_ylabel("relative error")
axes[0].legend()
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "safeguard.png", dpi=110)
plt.close(figure)
torch.set_default_dtype(torch.float32)
