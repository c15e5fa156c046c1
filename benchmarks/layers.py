"""The program layers beside cvxpylayers and OSQP, and what training gains.

    python benchmarks/layers.py [accuracy] [speed] [control] [learning]

Times are CPU seconds on one thread: the first call, and the least of the later ones. Clarabel gives every reference.
"""

import argparse
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy import sparse
from torch import nn

import torchsplit as ts

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks.layer_problems import FAMILIES, masses

BATCH, CHECKED = 64, 4


def timed(function, repeats):
    """The first call's milliseconds, the least of the others, and the last result."""
    times = []
    for _ in range(1 + repeats):
        start = time.process_time()
        result = function()
        times.append(1e3 * (time.process_time() - start))
    return times[0], min(times[1:]), result


def clarabel(family, arrays, sample):
    for parameter, array in zip(family.parameters, arrays, strict=True):
        parameter.value = array[sample] if array.ndim > parameter.ndim else array
    family.problem.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return family.variables[0].value


def layers_of(make, names):
    from cvxpy.reductions.solvers.conic_solvers.moreau_conif import MOREAU
    from cvxpylayers.torch import CvxpyLayer

    # CVXPY 1.9.4 hands Moreau the cones on plain variables apart, and cvxpylayers 1.2.0 then loses those constraints.
    MOREAU.DIR_CONE_KINDS = frozenset()
    kinds = {"ours": ts.CvxpyLayer, "diffcp": CvxpyLayer, "Moreau": partial(CvxpyLayer, solver="MOREAU")}
    # cvxpylayers gives Moreau no semidefinite cones. It is the last column, which then stays empty.
    return {name: kinds[name](*make()[:3]) for name in names if (name, make) != ("Moreau", FAMILIES["correlation"])}


def accuracy(args):
    """The worst relative errors of a few samples' answers, and of their gradients along random directions."""
    print("| problem |", " | ".join(f"{name}: answer | {name}: gradient" for name in args.layers), "|")
    for name in args.families:
        family, rng = FAMILIES[name](), np.random.default_rng(args.seed)
        arrays = family.draw(rng, CHECKED)
        best = np.stack([clarabel(family, arrays, k) for k in range(CHECKED)])
        # Clarabel's answers are too rough for differences, so these are of ours at a tolerance of 1e-11.
        tight, weights, moves, slopes = ts.CvxpyLayer(*family[:3], tol=1e-11), rng.standard_normal(best.shape), [], []
        for j, array in enumerate(arrays):
            moves.append(rng.standard_normal(array.shape) * np.abs(array).mean())
            ends = [
                [torch.tensor(a + h * moves[j] if i == j else a) for i, a in enumerate(arrays)] for h in (1e-6, -1e-6)
            ]
            slopes.append((tight(*ends[0])[0] - tight(*ends[1])[0]).numpy() / 2e-6)
        cells = []
        for layer in layers_of(FAMILIES[name], args.layers).values():
            values = [torch.tensor(array, requires_grad=True) for array in arrays]
            x = layer(*values)[0]
            gradients = torch.autograd.grad((x * torch.tensor(weights)).sum(), values)
            misses = [
                abs((g.numpy() * move).sum() - (weights * slope).sum()) / np.linalg.norm(slope)
                for g, move, slope in zip(gradients, moves, slopes, strict=True)
            ]
            cells += [f"{worst_error(x.detach().numpy(), best):.0e}", f"{max(misses):.0e}"]
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


def worst_error(x, best):
    return max(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(x, best, strict=True))


def speed(args):
    """Forward and backward, at each layer's default settings."""
    print("| problem | solved |", " | ".join(f"{name}, ms (first call)" for name in args.layers), "|")
    for name in args.families:
        values = [
            torch.tensor(a, requires_grad=True) for a in FAMILIES[name]().draw(np.random.default_rng(args.seed), BATCH)
        ]
        layers, cells = layers_of(FAMILIES[name], args.layers), []
        for layer in layers.values():
            first, least, _ = timed(lambda: layer(*values)[0].square().sum().backward(), args.repeats)  # noqa: B023
            cells.append(f"{least:.0f} ({first:.0f})")
        with torch.no_grad():
            solved = layers["ours"].solve(*values).status.count("solved")
        print(f"| {name} | {solved} of {BATCH} |", " | ".join(cells), "|", flush=True)


def control_program(count=5, horizon=10):
    """The problem `control` as matrices on 150 unknowns, and a function from states to the bounds."""
    (F, G), states, forces = masses(count), 2 * count * horizon, count * horizon
    dynamics = np.hstack([np.eye(states) - np.kron(np.eye(horizon, k=-1), F), -np.kron(np.eye(horizon), G)])
    limits = np.concatenate([np.tile([2.0] * count + [np.inf] * count, horizon), np.full(forces, 0.5)])
    A = np.vstack([dynamics, np.eye(states + forces)[np.isfinite(limits)]])
    limits = torch.tensor(limits[np.isfinite(limits)])

    def bounds(state):
        side = nn.functional.pad(state @ torch.tensor(F.T), (0, states - 2 * count))
        return [torch.cat([side, sign * limits.expand(len(state), -1)], 1) for sign in (-1, 1)]

    return torch.tensor(np.diag([2.0] * states + [0.2] * forces)), torch.tensor(A), bounds


def draw_states(count, seed):
    return 2 * torch.rand(count, 10, dtype=torch.float64, generator=torch.Generator().manual_seed(seed)) - 1


def by_osqp(P, A, low, high, tol, polish):
    """A function that solves all the samples with one OSQP that is already set up."""
    import osqp

    solver, low, high = osqp.OSQP(), low.numpy(), high.numpy()
    options = {
        "eps_abs": tol,
        "eps_rel": tol,
        "polishing": polish,
        "check_termination": 5 if tol > 1e-4 else 25,
        "verbose": False,
    }
    solver.setup(
        sparse.csc_matrix(P.numpy()), np.zeros(len(P)), sparse.csc_matrix(A.numpy()), low[0], high[0], **options
    )

    def solve():
        answers = []
        for lower, upper in zip(low, high, strict=True):
            solver.update(l=lower, u=upper)
            answers.append(solver.solve(raise_error=False).x.copy())
        return np.stack(answers)

    return solve


@torch.no_grad()
def control(args):
    """256 control problems with shared matrices, forward."""
    (P, A, bounds), family, states = control_program(), FAMILIES["control"](), draw_states(256, args.seed)
    best = np.stack([clarabel(family, [states.numpy()], k).T.ravel() for k in range(len(states))])
    qp, q, (low, high), solvers = ts.QuadraticProgram(P, A), torch.zeros(len(P), dtype=P.dtype), bounds(states), {}
    for tol in (1e-3, 1e-6):
        for polish in (True, False):
            solvers[f"ours | {tol:g} | {polish}"] = lambda t=tol, p=polish: qp(q, low, high, tol=t, polish=p).x.numpy()
            solvers[f"OSQP | {tol:g} | {polish}"] = by_osqp(P, A, low, high, tol, polish)
    print("| solver | tolerance | polished | ms (first call) | worst error of the forces |")
    for name, solve in solvers.items():
        first, least, x = timed(solve, args.repeats)
        print(f"| {name} | {least:.0f} ({first:.0f}) | {worst_error(x[:, 100:], best):.0e} |", flush=True)


def learning(args):
    """The iterations that the control problem needs for a mean relative error of 1e-3, before and after training."""
    import lightning

    family = FAMILIES["control"]()
    layer, states, examples = ts.CvxpyLayer(*family[:3]), draw_states(256, args.seed), draw_states(8192, 999).float()
    best = torch.tensor(np.stack([clarabel(family, [states.numpy()], k) for k in range(len(states))]))

    @torch.no_grad()
    def report(name, net, remark=""):
        errors = torch.stack(
            [(u - best).norm(dim=(1, 2)) / best.norm(dim=(1, 2)) for (u,) in net.iterates(states, depth=200)]
        )
        count, at_depth = int((errors.mean(1) > 1e-3).cumprod(0).sum()) + 1, errors[net.depth - 1]
        print(f"| {name} | {count} | {at_depth.mean():.1e} | {at_depth.max():.1e} | {remark}", flush=True)

    print(f"| network | iterations | mean error after {args.depth} | worst |")
    for factor in (0.5, 1, 1.4, 2):
        plain = layer.unrolled(args.depth)
        nn.init.constant_(plain.steps[2], np.log(factor))
        report(f"untrained, step times {factor}", plain)
    for name in args.teachers:
        torch.manual_seed(0)
        net = layer.unrolled(
            args.depth, start=nn.Sequential(nn.Linear(10, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU())
        )
        teacher = ts.training.BackwardError() if name == "error" else None
        data = torch.utils.data.TensorDataset(examples, *([] if teacher else layer(examples)))
        module = ts.training.NetworkModule(net, "log-mse", self_supervision=teacher, learning_rate=1e-2)
        start, loader = time.process_time(), torch.utils.data.DataLoader(data, 32, shuffle=True)
        lightning.Trainer(max_steps=args.steps, accelerator="cpu", barebones=True).fit(module, loader)
        seconds = time.process_time() - start
        with torch.no_grad():
            alone, on = (timed(lambda t=tol: net(states.float(), tol=t), args.repeats)[1] for tol in (None, 1e-6))  # noqa: B023
        report(
            f"trained on its {name}", net, f"{seconds:.0f} s to train; {alone:.1f} ms a call, {on:.0f} ms on to 1e-6"
        )


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (accuracy, speed, control, learning)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("jobs", nargs="*", help=f"some of {', '.join(jobs)}; by default all")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--peers", nargs="*", choices=["diffcp", "Moreau"], default=["diffcp", "Moreau"])
    parser.add_argument("--teachers", nargs="+", choices=["error", "solutions"], default=["error", "solutions"])
    parser.add_argument("--seed", type=int, default=1, help="that of the problems that are scored")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--depth", type=int, default=18)
    parser.add_argument("--steps", type=int, default=2500, help="of training")
    args = parser.parse_args()
    if unknown := set(args.jobs) - set(jobs):
        parser.error(f"there is no job {', '.join(unknown)}")
    args.layers = ["ours", *args.peers]
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for job in args.jobs or jobs:
        jobs[job](args)
