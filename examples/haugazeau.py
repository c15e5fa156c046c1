# %% [markdown]
# # Choose which solution you get
#
# When a problem has many solutions, a method stops at whichever one it meets. Wrap the method in `ts.Haugazeau`, and it
# converges to the solution nearest to its starting point instead.
#
# Here the problem is to find a point that lies in both a disc and a half-plane.

# %%
import matplotlib.pyplot as plt
import torch

import torchsplit as ts

# %% [markdown]
# ## Run a method with and without the wrapper
#
# The method projects onto each set in turn. The batch holds two starting points. For comparison, `nearest` is computed
# by another method, made for projecting onto an intersection.

# %%
COUNT, HEIGHT = 200, -0.3
disc, below = ts.L2Ball(1.0), ts.HalfSpace(torch.tensor([0.0, 1.0]), HEIGHT)
starts = torch.tensor([[-1.3, 1.7], [2.2, 0.6]], dtype=torch.float64)
method = ts.problems.alternating_projections(below, disc)

with torch.no_grad():
    nearest = ts.solve(ts.problems.intersection_projection([disc, below], starts), starts, tol=1e-9).x
    paths = {
        name: torch.stack([starts, *ts.Unrolled(iteration, COUNT).iterates(starts)], 1)
        for name, iteration in {"plain": method, "Haugazeau": ts.Haugazeau(method)}.items()
    }
for name, path in paths.items():
    print(f"{name}: ends {(path[0, -1] - nearest[0]).norm():.3f} from the solution nearest to the left start")

# %%
figure, axis = plt.subplots(figsize=(6.5, 4.8), layout="constrained")
axis.add_patch(plt.Circle((0, 0), 1, color="gray", alpha=0.25, linewidth=0))
axis.axhspan(-1.2, HEIGHT, color="gray", alpha=0.25, linewidth=0)
for (name, path), colour in zip(paths.items(), ("C0", "C1"), strict=True):
    axis.plot(path[..., 0].T, path[..., 1].T, ".-", color=colour, label=[name, None])
axis.plot(*starts.T, "ko", label="start")
axis.plot(*nearest.T, "k*", markersize=11, label="nearest solution")
axis.text(0, -0.7, "solutions", ha="center")
axis.set(aspect="equal", xlim=(-1.8, 2.5), ylim=(-1.2, 2))
axis.legend()
plt.show()

# %% [markdown]
# From the right start, the plain method happens to find the nearest solution. From the left one it does not. The
# wrapper always does, but takes more iterations. If you only need the nearest point in some sets, use
# [`ts.Projection`](../docs/projection.md), which is faster.
