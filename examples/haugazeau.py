"""Fejér against Haugazeau paths in the plane.

Both look for a point in a disc and a half-plane, with the same cuts. The Fejér path comes nearer to every solution at
each step, and stops at whichever it meets. The Haugazeau path moves away from the start at each step, and converges
to the solution nearest to it.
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

COUNT, HEIGHT = 10 if args.quick else 200, -0.3
disc, below = ts.L2Ball(1.0), ts.HalfSpace(torch.tensor([0.0, 1.0]), HEIGHT)
starts = torch.tensor([[-1.3, 1.7], [2.2, 0.6]], dtype=torch.float64)
method = ts.problems.alternating_projections(below, disc)

with torch.no_grad():
    nearest = ts.solve(ts.problems.intersection_projection([disc, below], starts), starts, tol=1e-9).x
    paths = {
        name: torch.stack([starts, *ts.Unrolled(iteration, COUNT).iterates(starts)], 1)
        for name, iteration in (("Fejér", method), ("Haugazeau", ts.Haugazeau(method)))
    }

figure, axis = plt.subplots(figsize=(6.5, 5), layout="constrained")
axis.add_patch(plt.Circle((0, 0), 1, color="gray", alpha=0.25, linewidth=0))
axis.axhspan(-1.2, HEIGHT, color="gray", alpha=0.25, linewidth=0)
print(f"Distance from each start's nearest solution, after {COUNT} iterations")
for (name, path), colour in zip(paths.items(), ("C0", "C1"), strict=True):
    print(f"  {name}:", ", ".join(f"{distance:.1e}" for distance in (path[:, -1] - nearest).norm(dim=1)))
    axis.plot(path[..., 0].T, path[..., 1].T, ".-", color=colour, label=[name, None])
axis.plot(*starts.T, "ko", label="start")
axis.plot(*nearest.T, "k*", markersize=11, label="nearest solution")
axis.text(0, -0.7, "solutions", ha="center")
axis.set(aspect="equal", xlim=(-1.8, 2.5), ylim=(-1.2, 2), title="The same cuts, two geometries")
axis.legend()
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "haugazeau.png", dpi=120)
plt.close(figure)
