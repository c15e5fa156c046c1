"""A traffic equilibrium, Braess's paradox, and a toll found by differentiating the equilibrium.

Drivers go from S to T through P, through Q, or through both by a bridge from P to Q. At a Wardrop equilibrium, every
route in use is a quickest one: a variational inequality on the route flows. Traffic on the bridge delays those on the
road S→Q, which it merges with, but not the reverse, so the equilibrium minimises no potential. One batch holds all
levels of demand.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torchsplit as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs/examples"))
parser.add_argument("--quick", action="store_true", help="few demands and few updates")
args = parser.parse_args()

LEVELS, UPDATES = (5, 2) if args.quick else (48, 40)

# The links are S→P, P→T, S→Q, Q→T and the bridge. The routes are S→P→T, S→Q→T and S→P→Q→T.
uses = torch.tensor([[1, 0, 1], [1, 0, 0], [0, 1, 0], [0, 1, 1], [0, 0, 1]], dtype=torch.float64)
free_time = torch.tensor([0.0, 50, 50, 0, 10], dtype=torch.float64)
delay = torch.diag(torch.tensor([10.0, 1, 1, 10, 1], dtype=torch.float64))
delay[2, 4] = 1.0
M, b = uses.T @ delay @ uses, free_time @ uses
demand = torch.linspace(0.25, 12, LEVELS, dtype=torch.float64)


def equilibrium(toll):
    """The route flows, with a toll on the bridge in minutes."""
    cost = ts.Affine(M, b + toll[:, None] * uses[4])
    method = ts.problems.variational_inequality(cost, ts.Simplex(demand))
    return ts.solve(method, torch.zeros(LEVELS, 3, dtype=M.dtype), tol=1e-7).x


def mean_time(flows):
    return (flows * (flows @ M.T + b)).sum(1) / demand


free, closed = equilibrium(torch.zeros_like(demand)), equilibrium(torch.full_like(demand, 1e2))

# The gradient is zero while a toll moves nobody, so start from one at which drivers have begun to leave the bridge.
toll = (40 - 10 * demand).clamp_min(4).requires_grad_()
optimiser = torch.optim.SGD([toll], lr=3.0)
for _ in range(UPDATES):
    optimiser.zero_grad()
    (demand * mean_time(equilibrium(toll))).sum().backward()
    optimiser.step()
tolled = equilibrium(toll.detach())

times = {
    "bridge open": mean_time(free),
    "bridge closed": mean_time(closed),
    "bridge with learned toll": mean_time(tolled),
}
worst = (times["bridge open"] - times["bridge closed"]).argmax()
print(f"Mean travel time at a demand of {demand[worst]:.2f}, where the bridge does the most harm")
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for (name, time), style in zip(times.items(), ("-", "-", "k--"), strict=True):
    print(f"  {name}: {time[worst]:.2f}")
    right.plot(demand, time, style, label=name)
left.stackplot(demand, *free.T, labels=["through P", "through Q", "over the bridge"])
left.set(xlabel="demand", ylabel="flow", title="Routes at equilibrium, without a toll")
right.set(xlabel="demand", ylabel="mean travel time", title="Braess's paradox")
left.legend(loc="upper left")
right.legend()
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "traffic.png", dpi=120)
plt.close(figure)
