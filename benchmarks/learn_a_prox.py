"""Each learned operator is fitted to a known proximity operator, from examples of its input and output.

The error is the norm of the difference on new inputs, relative to the norm of the true output.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torchsplit as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
parser.add_argument("--quick", action="store_true", help="a few steps")
args = parser.parse_args()

STEPS, EXAMPLES = (2, 16) if args.quick else (400, 2000)


def gaussian(*shape):
    return 1.5 * torch.randn(2 * EXAMPLES, *shape)


def noisy_steps():
    jumps = torch.randn(2 * EXAMPLES, 1, 48) * (torch.rand(2 * EXAMPLES, 1, 48) < 0.08)
    return 0.5 * jumps.cumsum(2) + 0.1 * torch.randn_like(jumps)


def prox_of(A):
    return lambda x: A.resolvent(x, 1.0)


@torch.no_grad()
def total_variation(y):
    method = ts.CondatVu(B=ts.L1(0.15), L=ts.Gradient(ndim=1))
    return ts.solve(method, y, C=ts.LeastSquares(ts.Identity(), y), tol=1e-4).x


def fit(A, x, y, batch):
    optimizer = torch.optim.Adam(A.parameters(), 5e-2, betas=(0.9, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for _ in range(STEPS):
        chosen = torch.randint(len(x), (batch,))
        optimizer.zero_grad()
        (A.resolvent(x[chosen], 1.0) - y[chosen]).square().mean().backward()
        optimizer.step()
        schedule.step()
    A.requires_grad_(False)


def draw_curve(axis, x, truth, learned):
    order = x[:, 0].argsort()
    axis.plot(x[order, 0], truth[order, 0], "k", label="true")
    axis.plot(x[order, 0], learned[order, 0], "--", color="tab:orange", label="learned")


def draw_lengths(axis, *vectors):
    draw_curve(axis, *(v.norm(dim=1, keepdim=True) for v in vectors))


def draw_points(axis, x, truth, learned):
    axis.plot(*truth[:300].T, "k.", markersize=6)
    axis.plot(*learned[:300].T, ".", color="tab:orange", markersize=3)


def draw_signal(axis, x, truth, learned):
    axis.plot(x[0, 0], ".", color="lightgray")
    axis.plot(truth[0, 0], "k")
    axis.plot(learned[0, 0], "--", color="tab:orange")


torch.manual_seed(0)
TASKS = [
    ("soft thresholding", ts.learned.Spline(1), prox_of(ts.L1(0.7)), gaussian(1), 256, draw_curve),
    ("group shrinkage", ts.learned.GroupSpline(3), prox_of(ts.L2(1.5)), gaussian(3), 256, draw_lengths),
    ("projection on the ℓ1 ball", ts.learned.FirmMLP(2), prox_of(ts.L1Ball(2.0)), gaussian(2), 128, draw_points),
    ("total variation", ts.learned.FirmCNN(1, ndim=1, kernel_size=9), total_variation, noisy_steps(), 16, draw_signal),
]
figure, axes = plt.subplots(1, len(TASKS), figsize=(14, 3.6), layout="constrained")
for axis, (name, A, prox, inputs, batch, draw) in zip(axes, TASKS, strict=True):
    (x, new), (y, truth) = inputs.chunk(2), prox(inputs).chunk(2)
    fit(A, x, y, batch)
    learned = A.resolvent(new, 1.0)
    error, baseline = ((guess - truth).norm() / truth.norm() for guess in (learned, new))
    print(f"{type(A).__name__}, {name}: error {error:.2%} (the identity's is {baseline:.1%})")
    draw(axis, new, truth, learned)
    axis.set(title=f"{type(A).__name__}: {name}")
axes[0].legend()
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "learn_a_prox.png")
plt.close(figure)
