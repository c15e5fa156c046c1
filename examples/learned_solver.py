# %% [markdown]
# # Train a solver for your CVXPY problem
#
# A controller solves the same optimisation problem at every tick, from a new state. A general solver starts from
# nothing each time. Here its iterations become the layers of a network, which learns where to start and which steps to
# take. It needs no solved examples. Whatever it learns, it still converges to a true solution if you run it past its
# depth.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import torch
from torch import nn

import torchsplit as ts

# %% [markdown]
# ## State the problem
#
# A cart has a position and a speed. Bring it to rest at the origin, with a force of at most 0.5. The first state is a
# `Parameter`, so the layer takes a batch of them. It returns the variables that you list.

# %%
torch.manual_seed(0)
HORIZON = 10
x, u, state = cp.Variable((2, HORIZON + 1)), cp.Variable(HORIZON), cp.Parameter(2)
motion = [x[:, 0] == state, x[0, 1:] == x[0, :-1] + x[1, :-1] / 2, x[1, 1:] == x[1, :-1] + u / 2]
problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), [*motion, u >= -0.5, u <= 0.5])
layer = ts.CvxpyLayer(problem, parameters=[state], variables=[u])


def draw(count):
    return (2 * torch.rand(count, 2) - 1) * torch.tensor([3.0, 1.0])


states = draw(200)
(exact,) = layer(states)

# %% [markdown]
# ## Unroll it, and train
#
# `layer.unrolled(DEPTH)` makes a network of that many iterations. `start` is any module that takes the problem's
# parameters, here the state. The network learns its starting point from that module's output. The loss is the *backward
# error*: by how much the problem would have to change for the output to be its exact solution.
# `ts.training.NetworkModule` can run this loop for you.

# %%
DEPTH, UPDATES = 8, 300
plain = layer.unrolled(DEPTH)
net = layer.unrolled(DEPTH, start=nn.Sequential(nn.Linear(2, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU()))

optimiser = torch.optim.Adam(net.parameters(), lr=0.01)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, UPDATES)
for _ in range(UPDATES):
    _, error = net(draw(64), with_error=True)
    optimiser.zero_grad()
    error.log().mean().backward()
    nn.utils.clip_grad_norm_(net.parameters(), 1.0)
    optimiser.step()
    schedule.step()

# %% [markdown]
# ## Compare on new states
#
# Both networks can run past their depth. The picture shows the median error of the forces after each iteration.

# %%
errors = {}
with torch.no_grad():
    for name, solver in {"plain": plain, "trained": net}.items():
        iterates = solver.iterates(states, depth=30)
        errors[name] = [float(((forces - exact).norm(dim=1) / exact.norm(dim=1)).median()) for (forces,) in iterates]
        print(f"{name}: relative error {errors[name][DEPTH - 1]:.1e} after {DEPTH} iterations")

figure, axis = plt.subplots(figsize=(8, 4.5), layout="constrained")
for name, curve in errors.items():
    axis.semilogy(range(1, len(curve) + 1), curve, label=name)
axis.axvline(DEPTH, color="gray", linestyle=":", label="trained depth")
axis.set(xlabel="iteration", ylabel="median relative error", title="Steering a cart to rest")
axis.legend()
plt.show()

# %% [markdown]
# ## Finish the solve
#
# Eight iterations come with no bound on their error. Where you need one, `solve` hands the network's output to the full
# solver, which goes on to a tolerance and gives each sample a status. [CVXPY problems as layers](../docs/layers.md)
# shows how to save the network and export it.

# %%
solution = net.solve(states, tol=1e-6)
(finished,) = solution.x
print(f"{solution.status.count('solved')} of {len(states)} solved")
