# %% [markdown]
# # Solve a game where gradient descent goes in circles
#
# In a game, one player minimises what the other maximises. If both follow their gradients, as in the training of a
# GAN, they can circle the equilibrium for ever. Tseng's method adds one correction to each step, and converges.
#
# The game here is rock, paper, scissors, where a win with rock pays double.

# %%
import matplotlib.pyplot as plt
import torch

import torchsplit as ts

# %% [markdown]
# ## Find the equilibrium
#
# A strategy is a probability for each of the three moves. `M[i, j]` is what the first player pays when the second plays
# move `i` and the first plays move `j`. Dimension 0 of every tensor is the batch, which here holds one game.
# `matrix_game` sets up Tseng's method, and `fallback=False` stops `solve` from switching to another.

# %%
M = torch.tensor([[0.0, -1.0, 2.0], [1.0, 0.0, -1.0], [-2.0, 1.0, 0.0]], dtype=torch.float64)
start = [torch.tensor([[0.7, 0.2, 0.1]], dtype=M.dtype), torch.tensor([[0.3, 0.3, 0.4]], dtype=M.dtype)]

with torch.no_grad():
    first, second = ts.solve(ts.problems.matrix_game(M), start, tol=1e-9, fallback=False).x
print("rock {:.4f}, paper {:.4f}, scissors {:.4f}".format(*first[0]))

# %% [markdown]
# ## Compare the paths
#
# `Unrolled(...).iterates` returns the point after each iteration. Both methods get the same step size. The *duality
# gap* is what the players together would gain by switching to their best replies, so it is zero at the equilibrium.

# %%
COUNT, STEP = 150, 0.2
simplex = ts.Simplex()  # The set of probability vectors.


def descent_ascent(x, y):
    for _ in range(COUNT):
        x, y = simplex.project(x - STEP * y @ M), simplex.project(y + STEP * x @ M.T)
        yield x, y


def gap(x, y):
    return float((simplex.project(x) @ M.T).max() - (simplex.project(y) @ M).min())


with torch.no_grad():
    tseng = ts.Unrolled(ts.problems.matrix_game(M, step=STEP), COUNT)
    paths = {"descent-ascent": [start, *descent_ascent(*start)], "Tseng": [start, *tseng.iterates(start)]}
gaps = {name: [gap(x, y) for x, y in path] for name, path in paths.items()}
for name in gaps:
    print(f"{name}: duality gap {gaps[name][-1]:.1e} after {COUNT} iterations")

# %%
figure, (triangle, curves) = plt.subplots(1, 2, figsize=(8, 4), layout="constrained")
corners = torch.tensor([[0.0, 0.0], [1.0, 0.0], [0.5, 0.75**0.5]], dtype=M.dtype)
triangle.fill(*corners.T, color="0.95")
for corner, name, side in zip(corners, ("rock", "paper", "scissors"), ("top", "top", "bottom"), strict=True):
    triangle.text(*corner, name, ha="center", va=side)
for name, path in paths.items():
    triangle.plot(*(torch.cat([x for x, _ in path]) @ corners).T, ".-", markersize=3, linewidth=0.8)
    curves.semilogy(gaps[name], label=name)
triangle.plot(*(first @ corners).T, "k*", markersize=10)
triangle.set(aspect="equal", ylim=(-0.08, 0.95), title="The first player's strategy")
triangle.axis("off")
curves.set(xlabel="iteration", ylabel="duality gap")
curves.legend()
plt.show()

# %% [markdown]
# Gradient descent needs its gradient field to be *cocoercive*, as the gradient of a smooth convex function is. A game's
# field rotates, so it is not. [Methods](../docs/methods.md) lists what each method needs.
