# %% [markdown]
# # Solve on a Dask cluster
#
# A block method can send each shard of the data to a worker, and does not have to wait for the slowest one. It goes on
# as soon as enough results are in, uses the late ones when they arrive, and still converges.
#
# This example solves a lasso that way. It needs the `dask` extra: `pip install ".[dask]"`. To use your own cluster, set
# `ADDRESS` below, or run `python examples/dask_cluster.py tcp://HOST:8786`.

# %%
import argparse
import logging
import sys
from contextlib import ExitStack
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from distributed import Client, LocalCluster

import torchsplit as ts

ADDRESS = None  # That of a Dask scheduler. With None, the workers are threads of this process.

parser = argparse.ArgumentParser(description="Solve a lasso on a Dask cluster.")
parser.add_argument("address", nargs="?", default=ADDRESS)
parser.add_argument("--resume", action="store_true", help="go on from the last snapshot")
parser.add_argument("--out", type=Path, default=Path("runs/examples"), help="the snapshot's folder")
args = parser.parse_args([] if "ipykernel" in sys.modules else None)  # A notebook has no command line.

# %% [markdown]
# ## Split the data
#
# The problem is to minimise `0.2‖x‖₁ + ½‖Hx − y‖²`. Each shard of the rows of `H` becomes one term in `B`. A term is
# sent to its worker once, and after that only vectors travel. `quorum` is how many results the method waits for.

# %%
torch.manual_seed(0)
SHARDS, ROWS, FEATURES = 4, 500, 50
truth = torch.randn(1, FEATURES) * (torch.arange(FEATURES) % 10 == 0)
H = torch.randn(SHARDS * ROWS, FEATURES) / ROWS**0.5
y = truth @ H.T + 0.02 * torch.randn(1, SHARDS * ROWS)

B = [ts.LeastSquares(ts.Matrix(M), part) for M, part in zip(H.chunk(SHARDS), y.chunk(SHARDS, 1), strict=True)]
method = ts.BlockProjectiveSplitting([ts.L1(0.2)], B, quorum=3)
start = [torch.zeros(1, FEATURES)]

# %% [markdown]
# ## Solve
#
# The Dask client is the `executor`. A `Snapshot` saves the state every two seconds, so an interrupted solve can go on
# from there. Your own workers need the same versions of torchsplit and PyTorch.

# %%
snapshot = ts.Snapshot(args.out / "dask_cluster.safetensors", every=2)
warm_start = snapshot.load() if args.resume else None

logging.getLogger("distributed").setLevel(logging.WARNING)  # Dask reports each connection that it closes.
with ExitStack() as stack:
    local = {"host": "127.0.0.1", "protocol": "tcp://", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    cluster = args.address or stack.enter_context(
        LocalCluster(n_workers=2, threads_per_worker=1, processes=False, dashboard_address=None, **local)
    )
    client = stack.enter_context(Client(cluster))
    solution = ts.solve(
        method, start, tol=1e-3, fallback=False, executor=client, callback=snapshot, warm_start=warm_start
    )

x = solution.x[0]
alone = ts.solve(ts.ForwardBackward(ts.L1(0.2), ts.LeastSquares(ts.Matrix(H), y)), start[0], tol=1e-5).x
print(f"{solution.iterations.item()} iterations")
print(f"relative distance from the answer without a cluster: {(x - alone).norm() / alone.norm():.1e}")

# %%
delays = torch.tensor([delay for pairs in solution.schedule.rounds for _, delay in pairs])
figure, (progress, ages) = plt.subplots(1, 2, figsize=(8, 4), layout="constrained")
progress.semilogy(solution.checked_at, solution.history[:, 0], ".-")
progress.set(xlabel="iteration", ylabel="relative residual", title="The solve converges")
ages.bar(*delays.unique(return_counts=True))
ages.set(xlabel="iterations by which a result was late", ylabel="results", title="although results come late")
ages.locator_params(axis="x", integer=True)
plt.show()

# %% [markdown]
# A problem this small is much faster without a cluster. [Scaling](../docs/scaling.md) says when one pays, and what
# happens when a worker dies.
