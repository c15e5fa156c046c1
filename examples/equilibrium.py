# %% [markdown]
# # Train the same network as an equilibrium
#
# An [unrolled network](unrolled.py) stops after a fixed number of layers. An *equilibrium* network repeats one layer
# until its output stops changing. Its gradient is computed from that final point alone, so training needs the memory
# of one layer, however many iterations the solve takes.
#
# With an ordinary layer, the repetition may never settle. Here the layer is a step of a convergent method, so it
# settles whatever training does to the weights.

# %%
import matplotlib.pyplot as plt
import torch
from skimage import data

import torchsplit as ts

torch.manual_seed(0)

SIGMA = 0.1
photos = torch.stack([torch.tensor(photo[:300, :380] / 255) for photo in (data.coins(), data.coffee()[..., 1])]).float()
crops = photos.unfold(1, 32, 8).unfold(2, 32, 8).reshape(-1, 1, 32, 32)

truth = torch.tensor(data.camera()[None, None, 70:198, 180:308] / 255).float()
noisy = truth + SIGMA * torch.randn_like(truth)

# %% [markdown]
# ## Build it and train it
#
# The data and the layer are those of the unrolled example. `Equilibrium(layer, tol)` takes the place of
# `Unrolled(layer, depth)`. Each image in a batch stops when an iteration changes it by less than `tol` of its size.

# %%
prior = ts.learned.Ridge(1, filters=8, kernel_size=3)
layer = ts.ForwardBackward(C=prior)
net = ts.Equilibrium(layer, tol=1e-3)


def fit(y):
    return ts.LeastSquares(ts.Identity(), y)


STEPS = 60
optimiser = torch.optim.Adam(net.parameters(), lr=0.08)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
for _ in range(STEPS):
    clean = crops[torch.randint(len(crops), (8,))]
    y = clean + SIGMA * torch.randn_like(clean)
    loss = (net(y, A=fit(y)) - clean).square().mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    schedule.step()

# %% [markdown]
# ## It reaches the same image from any start
#
# `ts.solve` does what `Equilibrium` does, and also reports how the solve went. To watch single iterations, put the
# trained layer into an `Unrolled`. A solve accelerates the method, so it needs fewer iterations than these plain ones.

# %%
with torch.no_grad():
    solution = ts.solve(layer, noisy, A=fit(noisy), tol=1e-6)
    x = solution.x
    starts = {"the noisy image": noisy, "black": torch.zeros_like(noisy), "loud noise": 10 * torch.randn_like(noisy)}
    distances = {
        name: [float((z - x).norm() / x.norm()) for z in ts.Unrolled(layer, 80).iterates(start, A=fit(noisy))]
        for name, start in starts.items()
    }
print(f"{solution.status[0]} in {solution.iterations.item()} iterations")

figure, (*axes, curves) = plt.subplots(1, 3, figsize=(9.5, 3.4), layout="constrained")
for axis, name, image in zip(axes, ("noisy", "equilibrium"), (noisy, x), strict=True):
    axis.imshow(image[0, 0], cmap="gray", vmin=0, vmax=1)
    axis.set(title=f"{name}: {ts.imaging.psnr(image, truth):.1f} dB", xticks=[], yticks=[])
for name, distance in distances.items():
    curves.semilogy(distance, label=f"from {name}")
curves.set(xlabel="iteration", title="distance from the equilibrium")
curves.legend()
plt.show()

# %% [markdown]
# ## The gradient is cheap, and it is the right one
#
# Backpropagation through 80 unrolled layers gives nearly the same gradient, but has to store every layer.


# %%
def gradient_and_memory(network):
    stored = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: stored.append(t) or t, lambda t: t):
        loss = (network(y, A=fit(y)) - clean).square().mean()
    megabytes = sum({t.data_ptr(): t.nbytes for t in stored}.values()) / 1e6
    return torch.cat([g.flatten() for g in torch.autograd.grad(loss, list(prior.parameters()))]), megabytes


implicit, little = gradient_and_memory(ts.Equilibrium(layer, tol=1e-6))
unrolled, much = gradient_and_memory(ts.Unrolled(layer, depth=80))
print(f"stored for the backward pass: {little:.1f} MB as an equilibrium, {much:.1f} MB unrolled")
print(f"relative difference between the gradients: {(implicit - unrolled).norm() / unrolled.norm():.1e}")

# %% [markdown]
# ## How far is the output from the exact solution?
#
# A solve stops at a tolerance, so its output is not exact. For this problem, `ts.certify` can bound the error without
# knowing the solution.

# %%
bound = float(ts.certify(net, noisy, A=fit(noisy)).error_bound)
with torch.no_grad():
    error = float((net(noisy, A=fit(noisy)) - x).norm())
print(f"certified error: at most {bound:.3f}; actual error: {error:.3f}; norm of the image: {x.norm():.0f}")

# %% [markdown]
# The solution does not depend on the step size, so an equilibrium trains only the prior.
# [Solvers and networks](../docs/networks.md) has the options for stopping and for the backward pass.
