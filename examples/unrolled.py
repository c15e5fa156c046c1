# %% [markdown]
# # Train your first unrolled network
#
# An *unrolled* network is an optimisation method cut off after a few iterations, where each iteration is a layer. Here
# you build one that removes noise, train it with a plain PyTorch loop, and ask what is guaranteed about it.

# %%
import matplotlib.pyplot as plt
import torch
from skimage import data

import torchsplit as ts

# %% [markdown]
# ## The data
#
# The network trains on random 32 × 32 crops of two photographs, and is tested on a third. Images have the shape
# `(batch, channels, height, width)` and values from 0 to 1.

# %%
torch.manual_seed(0)
SIGMA = 0.1  # The standard deviation of the noise.
photos = torch.stack([torch.tensor(photo[:300, :380] / 255) for photo in (data.coins(), data.coffee()[..., 1])]).float()
crops = photos.unfold(1, 32, 8).unfold(2, 32, 8).reshape(-1, 1, 32, 32)

truth = torch.tensor(data.camera()[None, None, 70:198, 180:308] / 255).float()
noisy = truth + SIGMA * torch.randn_like(truth)

# %% [markdown]
# ## The network
#
# The method minimises `½‖x − y‖² + prior(x)`, where `y` is the noisy image. A *splitting* method treats the terms of
# such a sum one at a time. `ForwardBackward`, also known as proximal gradient descent, has a slot for each:
#
# - `C` is the term on which it takes a gradient step. Here that is `Ridge`, a bank of learned filters with a learned
#   activation. It is the gradient of a convex function whatever its weights are.
# - `A` is the term on which it takes a proximal step. Here that is the distance from the data.
#
# A term that belongs to the model goes to the constructor, and a term that comes with the data goes to the call. No
# step size is given, so the step is learned too.


# %%
class Denoiser(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = ts.Unrolled(ts.ForwardBackward(C=ts.learned.Ridge(1, filters=8, kernel_size=3)), depth=8)

    def forward(self, y):
        return self.layers(y, A=ts.LeastSquares(ts.Identity(), y))  # The first argument is the starting point.


net = Denoiser()
with torch.no_grad():
    untrained = net(noisy)
print(sum(p.numel() for p in net.parameters()), "weights")

# %% [markdown]
# ## Train it
#
# The loop needs no penalty and no clipping. The method converges only if its step is below a limit that depends on the
# filters, so the layer works out that limit at each call and maps the learned step below it.

# %%
STEPS = 100
optimiser = torch.optim.Adam(net.parameters(), lr=0.05)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
for _ in range(STEPS):
    clean = crops[torch.randint(len(crops), (8,))]
    loss = (net(clean + SIGMA * torch.randn_like(clean)) - clean).square().mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    schedule.step()

with torch.no_grad():
    images = {"noisy": noisy, "before training": untrained, "after training": net(noisy)}

figure, axes = plt.subplots(1, 3, figsize=(9, 3.4), layout="constrained", subplot_kw={"xticks": [], "yticks": []})
for axis, (name, x) in zip(axes, images.items(), strict=True):
    axis.imshow(x[0, 0], cmap="gray", vmin=0, vmax=1)
    axis.set_title(f"{name}: {ts.imaging.psnr(x, truth):.1f} dB")
plt.show()

# %% [markdown]
# ## Ask what is guaranteed
#
# `ts.certify` takes a network and the arguments of a call, and checks the conditions of the method's convergence
# theorem. `lipschitz` bounds the *gain*: the output never moves more than that many times as far as the input does. The
# bound covers every possible input, so a typical gain is much lower. `print(report)` lists every condition.

# %%
report = ts.certify(net.layers, noisy, A=ts.LeastSquares(ts.Identity(), noisy))
bound = report.lipschitz
print(f"status: {report.status}; gain at most {bound:.2f}")

with torch.no_grad():
    gain = float((net(noisy) - net(truth)).norm() / (noisy - truth).norm())
print(f"gain between the noisy image and the clean one: {gain:.2f}")

# %% [markdown]
# ## Change it
#
# - For another task, replace `ts.Identity()` with a [linear map](../docs/linear-maps.md) such as `ts.Mask`, and apply
#   the same map to the clean images when you make the data.
# - For better images, use more filters and train for longer, or start from a [pretrained prox](pretrained_prox.py).
# - To run the method until it converges, [train it as an equilibrium](equilibrium.py).
