"""`solve_qp` and `ADMM` beside OSQP and SCS on Maros–Meszaros problems, and `solve_qp` as a layer beside qpth.

    python benchmarks/quadratic_programs.py --data FOLDER_OF_MAT_FILES

A result is accurate if its objective and its constraints are right to 1e-3, relative. Clarabel gives the reference.
"""

import argparse
import statistics
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import scipy.io
import torch
from scipy import sparse

import torchsplit as ts

TOL, MOST = 1e-6, 20_000


def read(path):
    data = scipy.io.loadmat(path)
    low, high, q = (data[name].astype(float).ravel() for name in "luq")
    low, high = np.where(low < -1e19, -np.inf, low), np.where(high > 1e19, np.inf, high)
    return data["P"].astype(float).tocsc(), q, data["A"].astype(float).tocsc(), low, high, float(data["r"].item())


def conic(A, low, high):
    """The rows as equations and then inequalities ``Gx ≤ h``, with the number of equations."""
    equal = low == high
    above, below = ~equal & np.isfinite(high), ~equal & np.isfinite(low)
    G = sparse.vstack([A[equal], A[above], -A[below]]).tocsc()
    return G, np.concatenate([high[equal], high[above], -low[below]]), int(equal.sum())


def by_clarabel(P, q, A, low, high):
    import clarabel

    G, h, equations = conic(A, low, high)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(len(h) - equations)]
    return np.array(clarabel.DefaultSolver(sparse.triu(P).tocsc(), q, G, h, cones, settings).solve().x)


def by_osqp(P, q, A, low, high):
    import osqp

    solver = osqp.OSQP()
    solver.setup(P, q, A, low, high, eps_abs=TOL, eps_rel=TOL, max_iter=MOST, polishing=True, verbose=False)
    result = solver.solve(raise_error=False)
    return result.x, result.info.status == "solved", result.info.iter


def by_scs(P, q, A, low, high):
    import scs

    G, h, equations = conic(A, low, high)
    data, cone = {"P": sparse.triu(P).tocsc(), "A": G, "b": h, "c": q}, {"z": equations, "l": len(h) - equations}
    result = scs.solve(data, cone, eps_abs=TOL, eps_rel=TOL, max_iters=MOST, verbose=False)
    return result["x"], result["info"]["status"] == "solved", result["info"]["iter"]


def by_solve_qp(P, q, A, low, high):
    q, low, high = (torch.from_numpy(v)[None] for v in (q, low, high))
    solution = ts.solve_qp(P, q, A, low, high, tol=TOL, max_iter=MOST)
    return solution.x[0].numpy(), solution.status == ["solved"], int(solution.iterations)


def by_admm(P, q, A, low, high):
    q, low, high = (torch.from_numpy(v)[None] for v in (q, low, high))
    method = ts.ADMM(ts.Quadratic(P, q), ts.Box(low, high), ts.SparseMatrix(A))
    with torch.no_grad():
        solution = ts.solve(method, torch.zeros_like(q), tol=TOL, max_iter=MOST, fallback=False)
    return solution.x[0].numpy(), solution.status == ["solved"], int(solution.iterations)


SOLVERS = {"solve_qp": by_solve_qp, "ADMM": by_admm, "OSQP": by_osqp, "SCS": by_scs}


def error(x, best, P, q, A, low, high, r):
    value, least = (v @ (P @ v) / 2 + q @ v + r for v in (x, best))
    image = A @ x
    violation = np.abs(image - image.clip(low, high)).max() / max(1, np.abs(image).max())
    return max(abs(value - least) / max(1, abs(least)), violation)


def rescaled(folder, draws):
    """`solve_qp` on each problem with its rows, columns and cost in random units, up to ten thousand times apart."""
    random, counts = np.random.default_rng(0), Counter()
    for path in sorted(folder.glob("*.mat")):
        P, q, A, low, high, r = read(path)
        best = by_clarabel(P, q, A, low, high)
        for _ in range(draws):
            d, e, c = (10 ** random.uniform(-2, 2, size) for size in (len(q), len(low), None))
            D, E = sparse.diags(d), sparse.diags(e)
            x, solved, _ = by_solve_qp(c * D @ P @ D, c * d * q, E @ A @ D, e * low, e * high)
            accurate = error(d * x, best, P, q, A, low, high, r) <= 1e-3
            counts[kind := "not solved" if not solved else "solved" if accurate else "falsely solved"] += 1
            if kind != "solved":
                print(path.stem, kind, flush=True)
    print(dict(counts))


def maros_meszaros(folder, names):
    rows = {name: [] for name in names}
    for path in sorted(folder.glob("*.mat")):
        *problem, r = read(path)
        best, line = by_clarabel(*problem), f"{path.stem:10}"
        for name in names:
            start = time.perf_counter()
            x, solved, iterations = SOLVERS[name](*problem)
            seconds, miss = time.perf_counter() - start, error(x, best, *problem, r)
            rows[name].append((miss <= 1e-3, solved, seconds))
            line += f" | {name} {miss:7.0e} {'solved' if solved else 'not   '} {iterations:5} {seconds:5.2f} s"
        print(line, flush=True)
    for name, results in rows.items():
        right, false = sum(ok for ok, _, _ in results), sum(solved and not ok for ok, solved, _ in results)
        seconds = statistics.median(seconds for _, _, seconds in results)
        verdicts = f"solved {sum(solved for _, solved, _ in results)}, falsely solved {false}"
        print(f"{name}: accurate on {right} of {len(results)}, {verdicts}, median {seconds:.3f} s")


@torch.no_grad()
def exact_gradient(P, q, G, h, weights, active):
    """That of ``⟨weights, x⟩`` in ``q``, by a dense solve on the active rows, after a check that they are right."""
    n, rows = len(q), G[active]
    K = torch.cat([torch.cat([P, rows.T], 1), torch.nn.functional.pad(rows, (0, len(rows)))])
    solution = torch.linalg.solve(K, torch.cat([-q, h[active]]))
    if (solution[n:] < 0).any() or (G @ solution[:n] > h)[~active].any():
        raise SystemExit("solve_qp did not find the active rows.")
    return -torch.linalg.solve(K, torch.cat([weights, 0 * h[active]]))[:n]


def layer(condition, batch=128, n=50):
    """Forward and backward, each problem with its own matrices."""
    from qpth.qp import QPFunction

    torch.manual_seed(0)
    U = torch.linalg.qr(torch.randn(batch, n, n, dtype=torch.float64)).Q
    P = U * torch.logspace(0, -np.log10(condition), n, dtype=torch.float64) @ U.mT
    q, G, x = (torch.randn(batch, *shape, dtype=torch.float64) for shape in ((n,), (n, n), (n, 1)))
    data = [t.requires_grad_() for t in ((P + P.mT) / 2, q, G, (G @ x)[..., 0] + torch.rand(batch, n))]
    none, weights = torch.empty(0, dtype=torch.float64), torch.randn_like(q)
    layers = {
        "solve_qp": lambda P, q, G, h: ts.solve_qp(P, q, G, None, h).x,
        "qpth": lambda *data: QPFunction(verbose=-1)(*data, none, none),
    }
    seconds, gradients = {name: [] for name in layers}, {}
    for _ in range(5):
        for name, function in layers.items():
            start = time.perf_counter()
            gradients[name] = torch.autograd.grad((function(*data) * weights).sum(), data)
            seconds[name].append(time.perf_counter() - start)
    ours, theirs = (statistics.median(seconds[name]) for name in layers)
    active = ts.solve_qp(*data[:3], None, data[3]).dual > 0
    exact = torch.stack([exact_gradient(*sample) for sample in zip(*data, weights, active, strict=True)])
    print(f"condition {condition:g}: solve_qp {1e3 * ours:.0f} ms, qpth {1e3 * theirs:.0f} ms, {theirs / ours:.2f}×")
    for name, found in gradients.items():
        miss = (found[1] - exact).norm(dim=1) / exact.norm(dim=1)
        print(f"  {name}'s gradient in q is off by {miss.median():.0e} (median), {miss.max():.0e} (most)")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, help="a folder of problems as .mat files; without it, the layer is timed")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--rescaled", type=int, metavar="DRAWS", help="solve each problem in so many random units")
    args = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ts.ConvergenceWarning)
    if args.data and args.rescaled:
        rescaled(args.data, args.rescaled)
    elif args.data:
        maros_meszaros(args.data, args.solvers)
    else:
        for condition in (10, 1e3, 1e6):
            layer(condition)
