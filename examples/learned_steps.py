"""A lasso with learned steps against fixed ones.

Ten iterations of forward-backward splitting are trained to lower the objective, first with a step for each, then with
a diagonal metric for each as well. Every learned value stays in the theorem's range, so the networks go on converging
after their tenth iteration. The curves are for measurements that were not trained on.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torchsplit as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs/examples"))
parser.add_argument("--quick", action="store_true", help="hardly any training")
args = parser.parse_args()

DEPTH, WEIGHT = 10, 0.05
UPDATES, SHOWN = (3, 20) if args.quick else (100, 100)

torch.manual_seed(0)
H = torch.randn(60, 40, dtype=torch.float64) / 60**0.5 * torch.logspace(-0.5, 0.5, 40)  # Columns of unequal size.


def problem(count):
    """A start and a data term for sparse signals."""
    x = torch.randn(count, 40, dtype=H.dtype) * (torch.rand(count, 40) < 0.2)
    y = x @ H.T + 0.01 * torch.randn(count, 60)
    return torch.zeros_like(x), ts.LeastSquares(ts.Matrix(H), y)


def objective(x, fit):
    return ((x @ H.T - fit.y).square().sum(1) / 2 + WEIGHT * x.abs().sum(1)).mean()


def trained(method):
    net = ts.Unrolled(ts.VariableMetric(method, DEPTH), DEPTH)
    optimiser = torch.optim.Adam(net.layers[0].stages.parameters(), lr=0.1)
    for _ in range(UPDATES):
        x0, fit = problem(64)
        optimiser.zero_grad()
        objective(net(x0, C=fit), fit).backward()
        optimiser.step()
    return net


prior = ts.L1(WEIGHT)
metric = ts.DiagonalMetric(torch.ones(40), bounds=(0.03, 30))
ista = ts.ForwardBackward(A=prior, step=1 / ts.Matrix(H).norm_bound() ** 2, relaxation=1)
nets = {
    "fixed step 1/‖H‖²": ts.Unrolled(ista, DEPTH),
    "default steps": ts.Unrolled(ts.ForwardBackward(A=prior), DEPTH),
    "learned steps": trained(ts.ForwardBackward(A=prior)),
    "learned steps and metrics": trained(ts.RenormedForwardBackward(A=prior, U=metric)),
}

figure, axis = plt.subplots(figsize=(6.5, 4.2), layout="constrained")
with torch.no_grad():
    x0, fit = problem(16 if args.quick else 256)
    best = objective(ts.solve(ts.ForwardBackward(A=prior, C=fit), x0, tol=1e-7, max_iter=10000).x, fit)
    print(f"Objective above its minimum, after {DEPTH} and {SHOWN} iterations")
    for name, net in nets.items():
        gaps = [float(objective(x, fit) - best) for x in net.iterates(x0, depth=SHOWN, C=fit)]
        print(f"  {name:26} {gaps[DEPTH - 1]:.2e}  {gaps[-1]:.2e}")
        axis.loglog(range(1, SHOWN + 1), gaps, label=name)
axis.axvline(DEPTH, color="gray", linestyle=":", label="trained depth")
axis.set(xlabel="iteration", ylabel="objective above its minimum", title="Lasso")
axis.legend()
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "learned_steps.png", dpi=120)
plt.close(figure)
