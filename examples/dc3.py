# %% [markdown]
# # Train a network whose output meets hard constraints
#
# A penalty in the loss makes a network break its constraints less, but never rules it out. End the network with a
# `Projection`, and its output meets them whatever its weights are.
#
# The problem is the convex benchmark of DC3 (Donti, Rolnick and Kolter, ICLR 2021): minimise `½xᵀQx + pᵀx` subject to
# `Ax = b` and `Gx ≤ h`. There are 100 unknowns, 50 equations and 50 inequalities. The network gets `b` and returns `x`.

# %%
import matplotlib.pyplot as plt
import torch
from torch import nn

import torchsplit as ts

torch.manual_seed(0)
A, G = torch.randn(2, 50, 100, dtype=torch.float64)
Q, p = torch.rand(2, 100, dtype=torch.float64)  # Q is diagonal.
h = (G @ torch.linalg.pinv(A)).abs().sum(1)  # Every b in [−1, 1] then has a feasible point.


def draw(count):
    return 2 * torch.rand(count, 50, dtype=torch.float64) - 1


def cost(x):
    return (Q * x.square() / 2 + p * x).sum(1).mean()


def breaches(x, b):
    return torch.cat([(x @ A.T - b).abs(), (x @ G.T - h).relu()], 1)


# %% [markdown]
# ## The network
#
# The inequalities never change, so they go to the constructor. The equations come with the input, so they go to the
# call. The pair `(set, L)` means that `Lx` lies in the set.


# %%
def perceptron():
    return nn.Sequential(nn.Linear(50, 200), nn.ReLU(), nn.Linear(200, 100)).double()


class Constrained(nn.Module):
    def __init__(self):
        super().__init__()
        self.guess = perceptron()
        self.project = ts.Projection((ts.Box(high=h), ts.Matrix(G)))

    def forward(self, b):
        return self.project(self.guess(b), ts.AffineSet(A, b))


# %% [markdown]
# ## Train it, beside one with a penalty
#
# The loss of the constrained network is the cost alone. Neither network sees a solved example.


# %%
def train(net, loss, steps):
    optimiser = torch.optim.Adam(net.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        b = draw(32)
        optimiser.zero_grad()
        loss(net(b), b).backward()
        optimiser.step()
        schedule.step()
    return net


networks = {
    "penalty": train(perceptron(), lambda x, b: cost(x) + 5 * breaches(x, b).square().sum(1).mean(), steps=1000),
    "Projection": train(Constrained(), lambda x, b: cost(x), steps=120),
}

# %% [markdown]
# ## Try new inputs
#
# `solve_qp` gives the true optimum to compare with.

# %%
b = draw(100)
with torch.no_grad():
    outputs = {name: net(b) for name, net in networks.items()}
low, high = torch.cat([b, torch.full_like(b, -torch.inf)], 1), torch.cat([b, h.expand_as(b)], 1)
best = cost(ts.solve_qp(Q.diag(), p.expand(len(b), -1), torch.cat([A, G]), low, high).x)
print(f"optimum: cost {best:.3f}")
for name, x in outputs.items():
    print(f"{name}: cost {cost(x):.3f}, largest violation {breaches(x, b).max():.0e}")

# %%
figure, axis = plt.subplots(figsize=(8, 4.5), layout="constrained")
for name, x in outputs.items():
    axis.semilogy(breaches(x, b).amax(1).sort().values, ".", label=f"{name}: mean cost {cost(x):.2f}")
axis.axhline(1e-6, color="black", linestyle="--", linewidth=0.8, label="the default tol")
axis.set(xlabel="new inputs, sorted", ylabel="largest violation", title=f"The optimal mean cost is {best:.2f}")
axis.legend()
plt.show()

# %% [markdown]
# The layer checks the violation at every call, and warns if it is above `tol`. It does not make the output optimal: the
# cost is only as low as training brings it. [Hard constraints](../docs/projection.md) has the other sets and options.
