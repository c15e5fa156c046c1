"""A lasso whose rows are spread over the workers of a Dask cluster, solved asynchronously.

By default this starts a cluster of its own on the loopback interface. To use yours, give its scheduler's address; its
workers need the same versions of torchsplit and torch. If the solve is interrupted, run it again with --resume.
"""

import argparse
from contextlib import ExitStack
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from distributed import Client, LocalCluster

import torchsplit as ts


def connect(args, stack):
    if args.address:
        return stack.enter_context(Client(args.address))
    cluster = LocalCluster(
        n_workers=args.workers,
        threads_per_worker=1,
        processes=not args.quick,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # Its health page takes any free port.
    )
    return stack.enter_context(Client(stack.enter_context(cluster)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address", nargs="?", help="of a Dask scheduler, such as tcp://HOST:8786")
    parser.add_argument("--workers", type=int, default=2, help="how many the local cluster has")
    parser.add_argument("--resume", action="store_true", help="go on from the last snapshot")
    parser.add_argument("--out", type=Path, default=Path("runs/examples"))
    parser.add_argument("--quick", action="store_true", help="a tiny problem, with the workers in this process")
    args = parser.parse_args()
    shards, rows, features, tol = (2, 100, 10, 2e-2) if args.quick else (8, 2000, 200, 1e-4)

    torch.manual_seed(0)
    truth = torch.randn(1, features) * (torch.arange(features) % 10 == 0)
    H = torch.randn(shards * rows, features) / rows**0.5
    y = truth @ H.T + 0.02 * torch.randn(1, shards * rows)
    # The data sits in the operators B, each of which goes to one worker. Only vectors travel after that.
    B = [ts.LeastSquares(ts.Matrix(M), part) for M, part in zip(H.chunk(shards), y.chunk(shards, 1), strict=True)]
    method = ts.BlockProjectiveSplitting([ts.L1(0.2)], B, quorum=max(2, shards // 2))
    x0, snapshot = [torch.zeros(1, features)], ts.Snapshot(args.out / "dask_cluster.safetensors", every=2)

    with ExitStack() as stack:
        client = connect(args, stack)
        warm_start = snapshot.load() if args.resume else None
        solution = ts.solve(
            method, x0, tol=tol, max_iter=20000, executor=client, callback=snapshot, warm_start=warm_start
        )

    alone = ts.solve(ts.ForwardBackward(ts.L1(0.2), ts.LeastSquares(ts.Matrix(H), y)), x0[0], tol=1e-5).x
    delays = [delay for pairs in solution.schedule.rounds for _, delay in pairs]
    print(f"{solution.iterations.item()} cuts from {len(delays)} results, at most {max(delays)} iterations old")
    print(f"relative distance from the answer of one process: {(solution.x[0] - alone).norm() / alone.norm():.1e}")

    figure, (progress, ages) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    progress.semilogy(solution.checked_at, solution.history[:, 0])
    progress.set(xlabel="iteration", ylabel="relative residual")
    ages.bar(*torch.tensor(delays).unique(return_counts=True))
    ages.set(xlabel="age of a result when it is used, in iterations", ylabel="results")
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "dask_cluster.png")
    plt.close(figure)


if __name__ == "__main__":  # The workers of a local cluster import this file.
    main()
