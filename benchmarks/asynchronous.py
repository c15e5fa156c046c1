"""What asynchrony gains against a straggler, and what the coordinator costs as the blocks grow in number.

The problem is a lasso whose rows are split among the dual blocks. In the first table each of 16 blocks has its own
thread and sleeps for one unit, standing for work on another machine; in each round of evaluations one of them, drawn
at random, sleeps for ten. A solve is timed until its iterate is within 1e-4 of the solution, relatively.
"""

import argparse
import random
import statistics
import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from itertools import count

import torch

import torchsplit as ts

BLOCKS, FEATURES, ROWS, WEIGHT, ACCURACY = 16, 40, 30, 0.3, 1e-4
X0 = [torch.zeros(1, FEATURES, dtype=torch.float64)]
SETTINGS = {
    "synchronous": ({"max_delay": 0}, {"accelerate": False, "check_every": 1}),
    "synchronous, with Anderson acceleration": ({"max_delay": 0}, {"check_every": 2}),
    "asynchronous": ({}, {"check_every": 4}),
    "asynchronous, `quorum=4`": ({"quorum": 4}, {"check_every": 2}),
}


def lasso(blocks, seed):
    torch.manual_seed(seed)
    H = torch.randn(blocks, ROWS, FEATURES, dtype=torch.float64) / ROWS**0.5
    truth = torch.randn(FEATURES, dtype=torch.float64) * (torch.rand(FEATURES) < 0.3)
    return H, H @ truth + 0.1 * torch.randn(blocks, ROWS, dtype=torch.float64)


class Remote(ts.LeastSquares):
    """A shard whose resolvent first sleeps for the next of its ``pauses``."""

    def resolvent(self, x, gamma):
        time.sleep(next(self.pauses))
        return super().resolvent(x, gamma)


def pauses(k, seed, unit):
    for n in count():
        yield unit * (10 if random.Random(f"{seed} {n}").randrange(BLOCKS) == k else 1)


class Reached(Exception):
    """Ends a solve at the accuracy asked for."""


def race(seed, unit, method_options, solve_options):
    """The seconds and the iterations until the iterate is accurate."""
    H, y = lasso(BLOCKS, seed)
    whole = ts.LeastSquares(ts.Matrix(H.flatten(0, 1)), y.reshape(1, -1))
    exact = ts.solve(ts.ForwardBackward(ts.L1(WEIGHT), whole), X0[0], tol=1e-10).x
    shards = [Remote(ts.Matrix(M), part[None]) for M, part in zip(H, y, strict=True)]
    for k, shard in enumerate(shards):
        shard.pauses = pauses(k, seed, unit)
    method = ts.BlockProjectiveSplitting([ts.L1(WEIGHT)], shards, **method_options)
    plan = method.bind(X0)

    def watch(progress):
        if (plan.read(plan.resume(progress.state))[0] - exact).norm() <= ACCURACY * exact.norm():
            raise Reached(time.perf_counter() - begun, progress.iterations)

    with ThreadPoolExecutor(BLOCKS + 1) as pool:
        begun = time.perf_counter()
        try:
            ts.solve(method, X0, tol=0, max_iter=100_000, executor=pool, callback=watch, **solve_options)
        except Reached as reached:
            return reached.args
    raise RuntimeError("The solve never reached the accuracy.")


class Stopwatch(Executor):
    """Runs each job at once, and adds up the processor time that jobs take."""

    spent = 0.0

    def submit(self, function, /, *args):
        future, begun = Future(), time.process_time()
        future.set_result(function(*args))
        self.spent += time.process_time() - begun
        return future


def coordinator_time(blocks, schedule, iterations):
    """The coordinator's own processor seconds for an iteration, stopping tests included."""
    B = [ts.LeastSquares(ts.Matrix(M), part[None]) for M, part in zip(*lasso(blocks, 0), strict=True)]
    method, executor, marks = ts.BlockProjectiveSplitting([ts.L1(WEIGHT)], B, schedule=schedule), Stopwatch(), []

    def watch(progress):
        marks.append((progress.iterations, time.process_time() - executor.spent))
        if progress.iterations > iterations:
            raise Reached

    try:
        ts.solve(method, X0, tol=0, executor=executor, callback=watch, check_every=min(8, iterations // 4))
    except Reached:
        return (marks[-1][1] - marks[0][1]) / (marks[-1][0] - marks[0][0])
    raise RuntimeError("The solve stopped early.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--unit", type=float, default=0.01, help="the seconds that a block usually takes")
    parser.add_argument("--seeds", type=int, default=3, help="how many problems to take the median over")
    args = parser.parse_args()
    torch.set_num_threads(1)

    print(f"| {BLOCKS} blocks of {1000 * args.unit:g} ms, one straggler | seconds | iterations | times sooner |")
    print("|---|---|---|---|")
    baseline = None
    for name, options in SETTINGS.items():
        seconds, iterations = zip(*[race(seed, args.unit, *options) for seed in range(args.seeds)], strict=True)
        baseline = baseline or seconds
        gains = [slow / fast for slow, fast in zip(baseline, seconds, strict=True)]
        gain = f"{statistics.median(gains):.1f} ({min(gains):.1f} to {max(gains):.1f})"
        print(f"| {name} | {statistics.median(seconds):.2f} | {statistics.median(iterations):g} | {gain} |", flush=True)

    print(f"\n| dual blocks of {FEATURES} numbers | an iteration with 2 results, ms | with every result, ms |")
    print("|---|---|---|")
    for blocks in (10, 100, 1000):
        few, every = coordinator_time(blocks, "cyclic", 160), coordinator_time(blocks, "all", max(4, 800 // blocks))
        print(f"| {blocks:,} | {1000 * few:.2f} | {1000 * every:.1f} |", flush=True)


if __name__ == "__main__":
    main()
