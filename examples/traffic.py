# %% [markdown]
# # Differentiate through a traffic equilibrium
#
# Drivers go from S to T. They can pass through town P, through town Q, or through both by a bridge from P to Q. Roads
# slow down as they fill, and each driver takes a quickest route. Oddly, opening the bridge can make everyone slower,
# which is known as Braess's paradox.
#
# This example solves for the traffic, and then finds a toll for the bridge by gradient descent through the solver.

# %%
import matplotlib.pyplot as plt
import torch

import torchsplit as ts

# %% [markdown]
# ## The roads
#
# A road's travel time is its `free_time`, plus a `delay` for each unit of traffic. Traffic on the bridge also delays
# the road from S to Q, but not the other way round. Because of that asymmetry, the equilibrium is not the minimum of a
# total cost. It is a *variational inequality*: no driver gains by changing route.

# %%
# The roads are S→P, P→T, S→Q, Q→T and the bridge. The routes are S→P→T, S→Q→T and S→P→Q→T.
uses = torch.tensor([[1, 0, 1], [1, 0, 0], [0, 1, 0], [0, 1, 1], [0, 0, 1]], dtype=torch.float64)
free_time = torch.tensor([0.0, 50, 50, 0, 10], dtype=torch.float64)
delay = torch.diag(torch.tensor([10.0, 1, 1, 10, 1], dtype=torch.float64))
delay[2, 4] = 1.0
M, b = uses.T @ delay @ uses, free_time @ uses  # The routes' times are M @ flows + b.
demand = torch.linspace(0.25, 12, 48, dtype=torch.float64)

# %% [markdown]
# ## Solve for the traffic
#
# The flows on the three routes are non-negative and add up to the demand, which is what `Simplex(demand)` says. The
# batch holds 48 levels of demand, so one call solves 48 problems.


# %%
def equilibrium(toll):
    """The route flows, with a toll on the bridge in minutes."""
    cost = ts.Affine(M, b + toll[:, None] * uses[4])
    method = ts.problems.variational_inequality(cost, ts.Simplex(demand))
    return ts.solve(method, torch.zeros(len(demand), 3, dtype=M.dtype), tol=1e-7).x


def mean_time(flows):
    return (flows * (flows @ M.T + b)).sum(1) / demand


free, closed = equilibrium(torch.zeros_like(demand)), equilibrium(torch.full_like(demand, 1e2))

# %% [markdown]
# ## Learn the toll
#
# `ts.solve` is differentiable in everything that the problem holds, so the toll trains like any parameter. The loss is
# the total travel time. A toll that is too small to move any driver has a gradient of zero, so we start from a larger
# one.

# %%
toll = (40 - 10 * demand).clamp_min(4).requires_grad_()
optimiser = torch.optim.SGD([toll], lr=3.0)
for _ in range(40):
    optimiser.zero_grad()
    (demand * mean_time(equilibrium(toll))).sum().backward()
    optimiser.step()
tolled = equilibrium(toll.detach())

# %%
times = {
    "bridge open": mean_time(free),
    "bridge closed": mean_time(closed),
    "bridge with learned toll": mean_time(tolled),
}
worst = (times["bridge open"] - times["bridge closed"]).argmax()
print(f"Mean travel time at a demand of {demand[worst]:.2f}, where the bridge does the most harm")
figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 4), layout="constrained")
for (name, time), style in zip(times.items(), ("-", "-", "k--"), strict=True):
    print(f"  {name}: {time[worst]:.2f}")
    right.plot(demand, time, style, label=name)
left.stackplot(demand, *free.T, labels=["through P", "through Q", "over the bridge"])
left.set(xlabel="demand", ylabel="flow", title="Routes at equilibrium, without a toll")
right.set(xlabel="demand", ylabel="mean travel time", title="Braess's paradox")
left.legend(loc="upper left")
right.legend()
plt.show()

# %% [markdown]
# With the learned toll, the bridge still helps when traffic is light, and no longer harms when it is heavy.
