# %% [markdown]
# # Fit a sparse classifier in blocks
#
# Some problems split in two directions: the unknowns fall into groups, and the data into shards. A *block* method works
# on each piece separately, so it can update only some pieces at a time, or hand them to different workers.
#
# This example fits a logistic classifier to the Wisconsin breast cancer data. Each of ten measurements of the cell
# nuclei comes as three features: a mean, an error and a worst value. A penalty keeps or drops each measurement as a
# whole.

# %%
import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_breast_cancer

import torchsplit as ts

# %% [markdown]
# ## Split the problem
#
# The unknowns form eleven groups: ten measurements and an intercept. The 400 training patients form four shards.

# %%
TRAIN, SHARDS = 400, 4
cancer = load_breast_cancer()
order = torch.randperm(len(cancer.target), generator=torch.Generator().manual_seed(0))
X, labels = torch.tensor(cancer.data)[order], 2.0 * torch.tensor(cancer.target)[order].double() - 1
X = (X - X[:TRAIN].mean(0)) / X[:TRAIN].std(0)
names = [name.removeprefix("mean ") for name in cancer.feature_names[:10]]

groups = [X[:, i::10] / TRAIN**0.5 for i in range(10)] + [torch.ones_like(X[:, :1]) / TRAIN**0.5]
shards = torch.arange(TRAIN).chunk(SHARDS)

# %% [markdown]
# ## Solve it
#
# `A` lists a penalty for each group, and `B` a loss for each shard. `L[k, i]` is the matrix through which group `i`
# acts on shard `k`. Each sample of the batch has its own penalty, so one solve fits them all.
#
# This method is fastest when the matrices have a norm near 1, and the loss's gradient is about as large as the
# unknowns. The division by `√TRAIN` above and `SCALE` below arrange that. Neither changes the classifier.

# %%
PENALTIES, SCALE = torch.logspace(-0.2, -2.0, 7, dtype=torch.float64), 10.0
method = ts.BlockProjectiveSplitting(
    A=[ts.L2(SCALE * TRAIN**0.5 * PENALTIES) for _ in names] + [None],  # The intercept has no penalty.
    B=[ts.Logistic(labels[rows], weight=SCALE) for rows in shards],
    L={(k, i): ts.Matrix(group[rows]) for k, rows in enumerate(shards) for i, group in enumerate(groups)},
    schedule="all",  # Or update a few blocks at a time: "cyclic", "random" or "greedy".
)
x0 = [X.new_zeros(len(PENALTIES), group.shape[1]) for group in groups]
solution = ts.solve(method, x0, tol=1e-3, max_iter=50000, fallback=False)

scores = sum(w @ group.T for w, group in zip(solution.x, groups, strict=True))
accuracy = (scores.sign() == labels)[:, TRAIN:].double().mean(1)
norms = torch.stack([w.norm(dim=1) for w in solution.x[:10]], 1) / TRAIN**0.5
print(f"{solution.iterations.max()} iterations; {len(labels) - TRAIN} patients are held out")
for penalty, right, kept in zip(PENALTIES, accuracy, norms > 0, strict=True):
    chosen = ", ".join(name for name, keep in zip(names, kept, strict=True) if keep)
    print(f"penalty {penalty:.3f}: {right:.1%} right with {chosen or 'the intercept alone'}")

# %%
figure, (path, quality) = plt.subplots(1, 2, figsize=(9, 4.2), layout="constrained")
path.semilogx(PENALTIES, norms, marker=".", label=names)
path.set(xlabel="penalty", ylabel="norm of the group's weights", title="Measurements drop out whole")
path.legend(fontsize="small")
quality.semilogx(PENALTIES, 100 * accuracy, marker="o")
for penalty, right, count in zip(PENALTIES, accuracy, (norms > 0).sum(1), strict=True):
    quality.annotate(str(int(count)), (penalty, 100 * right), (0, -14), textcoords="offset points", ha="center")
quality.set(xlabel="penalty", ylabel="held-out accuracy (%)", title="Accuracy, and measurements kept")
quality.margins(y=0.12)
plt.show()

# %% [markdown]
# [Block methods](../docs/blocks.md) explains the schedules. Another example
# [runs blocks on a cluster](dask_cluster.py).
