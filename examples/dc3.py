"""A network that solves a family of quadratic programs, and meets their constraints whatever its weights are.

This is the convex benchmark of DC3 (Donti, Rolnick and Kolter, ICLR 2021): minimise ½xᵀQx + pᵀx subject to Ax = b and
Gx ≤ h, where b is the input. A `Projection` is the last layer, so the loss is the cost alone, with no solved examples.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import nn

import torchsplit as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs/examples"))
parser.add_argument("--quick", action="store_true", help="a smaller problem, and less training")
args = parser.parse_args()
torch.manual_seed(0)
SIZE, STEPS = (16, 40) if args.quick else (100, 500)
A, G = torch.randn(2, SIZE // 2, SIZE, dtype=torch.float64)
Q, p = torch.rand(2, SIZE, dtype=torch.float64)
h = (G @ torch.linalg.pinv(A)).abs().sum(1)  # Every b in [−1, 1] then has a feasible point.


def draw(count):
    return 2 * torch.rand(count, SIZE // 2, dtype=torch.float64) - 1


def cost(x):
    return (Q * x.square() / 2 + p * x).sum(1).mean()


class Solver(nn.Module):
    def __init__(self):
        super().__init__()
        self.guess = nn.Sequential(nn.Linear(SIZE // 2, 200), nn.ReLU(), nn.Linear(200, SIZE)).double()
        self.project = ts.Projection((ts.Box(high=h), ts.Matrix(G)))

    def forward(self, b):
        return self.project(self.guess(b), ts.AffineSet(A, b))


net, costs = Solver(), []
optimiser = torch.optim.Adam(net.parameters(), 0.01)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
for _ in range(STEPS):
    loss = cost(net(draw(64)))
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    schedule.step()
    costs.append(loss.item())

b = draw(200)
with torch.no_grad():
    x = net(b)
low, high = torch.cat([b, torch.full_like(b, -torch.inf)], 1), torch.cat([b, h.expand_as(b)], 1)
best = cost(ts.solve_qp(Q.diag(), p.expand(len(b), SIZE), torch.cat([A, G]), low, high).x)
print(f"on new inputs: cost {cost(x):.3f}, optimum {best:.3f}, relative excess {(cost(x) - best) / best.abs():.1e}")
print(f"largest violation: equations {(x @ A.T - b).abs().max():.1e}, inequalities {(x @ G.T - h).relu().max():.1e}")

figure, axis = plt.subplots(figsize=(5, 3.6), layout="constrained")
axis.plot(costs, label="the network, on each batch")
axis.axhline(best, color="black", linestyle="--", label="the optimum, on new inputs")
axis.set(xlabel="training step", ylabel="mean cost")
axis.legend()
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "dc3.png", dpi=110)
plt.close(figure)
