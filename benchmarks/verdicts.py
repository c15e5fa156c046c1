"""Are the verdicts of `solve` and `solve_qp` true? Each is checked against Clarabel or a known answer.

    python benchmarks/verdicts.py --problems 5000
    python benchmarks/verdicts.py --cost

"Solved" is false if there is no solution, or if the cost or a constraint is off by more than 1%, in units in which the
problem is well scaled. "Infeasible" and "unbounded" are false unless the problem is just that.
"""

import argparse
import sys
import time
import warnings
from collections import Counter
from itertools import count
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import torchsplit as ts

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks.families import FAMILIES, Draw

OFF = 1e-2
COLUMNS = "problems", "false", "solvable", "unsolved", "by the program solver", "without a solution", "certified"


def miss(sample, x):
    """How far the cost is above its least value, or a constraint from being met."""
    problem = sample.truth
    (u,), best = problem.variables(), problem.solve("CLARABEL")
    if problem.status == "user_limit":  # Clarabel has run out of iterations.
        best = problem.solve("SCS", eps=1e-9)
    if problem.status not in ("optimal", "optimal_inaccurate"):
        raise RuntimeError(f"A problem that was built to be solvable is {problem.status}.")
    u.save_value((x.double().numpy().reshape(u.shape) - sample.offset) / sample.unit)
    violations = [np.max(constraint.violation(), initial=0) for constraint in problem.constraints]
    return max([abs(problem.objective.value - best) / max(abs(best), sample.least_cost), *violations])


def outcomes(family, seed, **options):
    """What to count for each sample of one call. Even seeds are in double precision, and odd ones in single."""
    call = family(Draw([FAMILIES.index(family), seed], torch.float32 if seed % 2 else torch.float64))
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        solution = call.solve(**options)
        for sample, x, status, name in zip(call.samples, solution.x, solution.status, solution.solved_by, strict=True):
            solvable, solved, open_ = (
                not isinstance(sample.truth, str),
                status == "solved",
                status in ("max_iter", "failed"),
            )
            true = open_ or (solved and miss(sample, x) <= OFF if solvable else status == sample.truth)
            facts = True, not true, solvable, solvable and open_, solved and name == "program solver", not solvable
            yield Counter(dict(zip(COLUMNS, map(int, (*facts, not solvable and status == sample.truth)), strict=True)))


def cost():
    """What the verdict adds to an ordinary solve, beside the same solve by its residual alone."""

    def lasso(rows, unknowns, batch):
        H = torch.randn(rows, unknowns) / unknowns**0.5
        y = (torch.randn(batch, unknowns) * (torch.rand(batch, unknowns) < 0.05)) @ H.T + 0.01 * torch.randn(
            batch, rows
        )
        method, x0 = ts.ForwardBackward(ts.L1(0.05)), torch.zeros(batch, unknowns)
        return lambda: ts.solve(method, x0, C=ts.LeastSquares(ts.Matrix(H.clone()), y))

    def seconds(job):
        start = time.process_time()
        job()
        return time.process_time() - start

    torch.manual_seed(0)
    image = torch.rand(1, 1, 256, 256)
    denoising = ts.ChambollePock(ts.SquaredL2(center=image), ts.GroupL2(0.1, dim=1), ts.Gradient())
    jobs = {
        "a lasso of 100 unknowns": lasso(80, 100, 1),
        "64 such lassos": lasso(80, 100, 64),
        "a lasso of 1,000 unknowns": lasso(1100, 1000, 1),
        "total variation at 256 × 256": lambda: ts.solve(denoising, image, tol=1e-4),
    }
    print("| problem | by the residual alone | the verdict adds |\n|---|---|---|")
    for name, job in jobs.items():
        bare = mock.patch("torchsplit.networks.settling.pieces_of", lambda *_: None)(job)
        with torch.no_grad():
            judged, alone = np.median([(seconds(job), seconds(bare)) for _ in range(21)], axis=0)
        print(f"| {name} | {1e3 * alone:.0f} ms | {1e3 * (judged - alone):.1f} ms, or {judged / alone - 1:.0%} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--problems", type=int, default=5000, help="in all, shared evenly among the families")
    parser.add_argument("--seed", type=int, default=0, help="that of each family's first call")
    parser.add_argument("--families", nargs="+", choices=[family.__name__ for family in FAMILIES])
    parser.add_argument("--no-fallback", action="store_true", help="leave each problem of `solve` to its method")
    parser.add_argument("--cost", action="store_true", help="time the verdict instead")
    args = parser.parse_args()
    torch.set_num_threads(1)
    if args.cost:
        return cost()
    families = [family for family in FAMILIES if family.__name__ in (args.families or [family.__name__])]
    print("| family |", " | ".join(COLUMNS), "| seconds |\n" + "|---" * (len(COLUMNS) + 2) + "|")
    total, faults = Counter(), []
    for family in families:
        tally, start = Counter(), time.process_time()
        for seed in count(args.seed):
            if tally["problems"] * len(families) >= args.problems:
                break
            found = sum(outcomes(family, seed, fallback=not args.no_fallback), Counter())
            faults += [f"{family.__name__} {seed}: {kind}" for kind in ("false", "unsolved") if found[kind]]
            tally += found
        total += tally
        row = " | ".join(str(tally[column]) for column in COLUMNS)
        print(f"| {family.__name__.replace('_', ' ')} | {row} | {time.process_time() - start:.0f} |", flush=True)
    print("| all |", " | ".join(str(total[column]) for column in COLUMNS), "| |\n")
    print(*faults, sep="; ")
    return bool(total["false"])


if __name__ == "__main__":
    sys.exit(main())
