"""A matrix game: rock, paper, scissors, where a win with rock pays double.

A game's operator is a rotation, monotone but not cocoercive. Projected gradient descent-ascent circles the equilibrium
for ever, and Tseng's method, at the same step, converges to it.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torchsplit as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs/examples"))
parser.add_argument("--quick", action="store_true", help="fewer iterations")
args = parser.parse_args()

COUNT, STEP = 30 if args.quick else 150, 0.2
M = torch.tensor([[0.0, -1.0, 2.0], [1.0, 0.0, -1.0], [-2.0, 1.0, 0.0]], dtype=torch.float64)
start = [torch.tensor([[0.7, 0.2, 0.1]], dtype=M.dtype), torch.tensor([[0.3, 0.3, 0.4]], dtype=M.dtype)]


def descent_ascent(x, y):
    simplex = ts.Simplex()
    for _ in range(COUNT):
        x, y = simplex.project(x - STEP * y @ M), simplex.project(y + STEP * x @ M.T)
        yield x, y


def gap(x, y):
    """What the two players together would gain by their best replies."""
    x, y = ts.Simplex().project(x), ts.Simplex().project(y)
    return float((x @ M.T).max() - (y @ M).min())


with torch.no_grad():
    x, y = ts.solve(ts.problems.matrix_game(M), start, tol=1e-9).x
    paths = {
        "descent-ascent": [start, *descent_ascent(*start)],
        "Tseng": [start, *ts.Unrolled(ts.problems.matrix_game(M, step=STEP), COUNT).iterates(start)],
    }
print("Equilibrium: rock {:.4f}, paper {:.4f}, scissors {:.4f}".format(*x[0]))

figure, (triangle, curves) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
corners = torch.tensor([[0.0, 0.0], [1.0, 0.0], [0.5, 0.75**0.5]], dtype=M.dtype)
triangle.fill(*corners.T, color="0.95")
for corner, name, side in zip(corners, ("rock", "paper", "scissors"), ("top", "top", "bottom"), strict=True):
    triangle.text(*corner, name, ha="center", va=side)
for name, path in paths.items():
    gaps = [gap(*pair) for pair in path]
    print(f"{name}: duality gap {gaps[-1]:.1e} after {COUNT} iterations")
    triangle.plot(*(torch.cat([pair[0] for pair in path]) @ corners).T, ".-", markersize=3, linewidth=0.8)
    curves.semilogy(gaps, label=name)
triangle.plot(*(x @ corners).T, "k*", markersize=10)
triangle.set(aspect="equal", ylim=(-0.08, 0.95), title="The first player's strategy")
triangle.axis("off")
curves.set(xlabel="iteration", ylabel="duality gap")
curves.legend()
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "matrix_game.png", dpi=120)
plt.close(figure)
