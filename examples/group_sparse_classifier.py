"""A group-sparse logistic classifier on the Wisconsin breast cancer data, with the patients in four shards.

Each of ten measurements of the cell nuclei comes as a mean, an error and a worst value. A penalty on the norm of each
such group keeps or drops a measurement whole. Each group is a primal block, each shard a dual block, and the samples of
the batch are the penalties, so one solve gives the whole path.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_breast_cancer

import torchsplit as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--schedule", default="all", choices=["all", "cyclic", "random", "greedy"])
parser.add_argument("--out", type=Path, default=Path("runs/examples"))
parser.add_argument("--quick", action="store_true", help="a loose tolerance")
args = parser.parse_args()

PENALTIES = torch.logspace(-0.2, -2.2, 11, dtype=torch.float64)
TRAIN, SHARDS = 400, 4

cancer = load_breast_cancer()
order = torch.randperm(len(cancer.target), generator=torch.Generator().manual_seed(0))
X, labels = torch.tensor(cancer.data)[order], 2.0 * torch.tensor(cancer.target)[order].double() - 1
X = (X - X[:TRAIN].mean(0)) / X[:TRAIN].std(0)
names = [name.removeprefix("mean ") for name in cancer.feature_names[:10]]
# The cuts work best where L has a norm near 1 and the dual is about as large as the primal.
groups = [X[:, i::10] / TRAIN**0.5 for i in range(10)] + [torch.ones_like(X[:, :1]) / TRAIN**0.5]
SCALE = 10.0
shards = torch.arange(TRAIN).chunk(SHARDS)

method = ts.BlockProjectiveSplitting(
    A=[ts.L2(SCALE * TRAIN**0.5 * PENALTIES) for _ in names] + [None],  # The intercept has no penalty.
    B=[ts.Logistic(labels[rows], weight=SCALE) for rows in shards],
    L={(k, i): ts.Matrix(group[rows]) for k, rows in enumerate(shards) for i, group in enumerate(groups)},
    schedule=args.schedule,
)
x0 = [X.new_zeros(len(PENALTIES), group.shape[1]) for group in groups]
solution = ts.solve(method, x0, tol=3e-2 if args.quick else 1e-4, max_iter=50000)

scores = sum(w @ group.T for w, group in zip(solution.x, groups, strict=True))
accuracy = (scores.sign() == labels)[:, TRAIN:].double().mean(1)
norms = torch.stack([w.norm(dim=1) for w in solution.x[:10]], 1) / TRAIN**0.5
print(f"{solution.iterations.max()} iterations; {len(labels) - TRAIN} patients are held out")
for penalty, right, kept in zip(PENALTIES, accuracy, norms > 0, strict=True):
    chosen = ", ".join(name for name, keep in zip(names, kept, strict=True) if keep)
    print(f"penalty {penalty:.3f}: {right:.1%} right with {chosen or 'the intercept alone'}")

figure, (path, quality) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
path.semilogx(PENALTIES, norms, marker=".", label=names)
path.set(xlabel="penalty", ylabel="norm of the group's weights", title="Measurements drop out whole")
path.legend(ncols=2, fontsize="small")
quality.semilogx(PENALTIES, 100 * accuracy, marker="o")
for penalty, right, count in zip(PENALTIES, accuracy, (norms > 0).sum(1), strict=True):
    quality.annotate(str(int(count)), (penalty, 100 * right), (0, -14), textcoords="offset points", ha="center")
quality.set(xlabel="penalty", ylabel="held-out accuracy (%)", title="Accuracy, and the number of measurements kept")
quality.margins(y=0.12)
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "group_sparse_classifier.png")
plt.close(figure)
