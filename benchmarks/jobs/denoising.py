"""Total-variation denoising of a 512 × 512 photograph, to a relative objective gap of 1e-4."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pylops
import pyproximal
import torch
from deepinv.models import TVDenoiser
from matplotlib.figure import Figure
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

import torchsplit as ts

from .timing import Bench, duration, require_agreement, table

WEIGHT = NOISE = 0.1
GAP = 1e-4
PEER_STEPS = (0.02, 0.035, 0.05, 0.07, 0.1, 0.2)


def ours(y: Tensor, iterations: int, compile: bool, step: float | None = None) -> Tensor:
    fit = ts.LeastSquares(ts.Identity(), y)
    method = ts.ChambollePock(A=fit, B=ts.GroupL2(WEIGHT), L=ts.Gradient(), step=step)
    with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
        return ts.solve(method, y, tol=0, max_iter=iterations, compile=compile).x


def with_pyproximal(y: Tensor, iterations: int, step: float) -> Tensor:
    flat = y.cpu().numpy().ravel()
    gradient = pylops.Gradient(y.shape[2:], edge=False, kind="forward", dtype="float32")
    fit, prior = pyproximal.L2(b=flat), pyproximal.L21(ndim=2, sigma=WEIGHT)
    x = pyproximal.optimization.primaldual.PrimalDual(
        fit, prior, gradient, flat, step, 0.99 / (8 * step), niter=iterations
    )
    return torch.as_tensor(x).reshape(y.shape).to(y)


def with_scikit_image(y: Tensor, iterations: int) -> Tensor:
    x = denoise_tv_chambolle(y[0, 0].cpu().numpy(), weight=WEIGHT, eps=0, max_num_iter=iterations)
    return torch.as_tensor(x).reshape(y.shape).to(y)


def with_deepinv(y: Tensor, iterations: int, step: float, relaxation: float) -> Tensor:
    return TVDenoiser(tau=step, rho=relaxation, n_it_max=iterations, crit=0)(y, ths=WEIGHT)


def objective(x: Tensor, y: Tensor) -> float:
    x = x.double()
    down, across = x.diff(dim=2, append=x[:, :, -1:]), x.diff(dim=3, append=x[..., -1:])
    return float((x - y).square().sum() / 2 + WEIGHT * torch.hypot(down, across).sum())


def fewest(solver: Callable[[Tensor, int], Tensor], y: Tensor, best: float, start: int) -> list[tuple[int, float]]:
    """Iteration counts with their gaps, the last of which is the first to reach the goal, to within 4%."""
    gaps: dict[int, float] = {}
    low, high, count = 0, None, start
    while high is None or high - low > max(1, 0.04 * high):
        gaps[count] = objective(solver(y, count), y) / best - 1
        low, high = (low, count) if gaps[count] <= GAP else (count, high)
        if count > 20000:
            raise SystemExit("A contender does not reach the gap.")
        if high is None:
            count = round(count * 1.3)
        elif low == 0:
            count = round(high / 1.15)
        else:
            count = (low + high) // 2
    return sorted(item for item in gaps.items() if item[0] <= high)


def tune(solver: Callable[..., Tensor], y: Tensor) -> float:
    """The peer's best primal step, chosen on a reduced copy of the problem."""
    small = y[..., 128:256, 192:320].contiguous()
    best = objective(ours(small, 1000, False, 0.01), small)
    counts = {step: fewest(partial(solver, step=step), small, best, 80)[-1][0] for step in PEER_STEPS}
    return min(counts, key=counts.__getitem__)


@torch.no_grad()
def run(bench: Bench) -> str:
    clean = bench.photograph()
    y = clean + NOISE * torch.randn_like(clean)
    first_call = bench.once(lambda: ours(y, 100, True))
    reference = ours(y, 3000, True, 0.005)
    best = objective(reference, y)
    tuned_deepinv = partial(with_deepinv, relaxation=1.8)
    pyproximal_step, deepinv_step = tune(with_pyproximal, y), tune(tuned_deepinv, y)
    solvers = {
        "torchsplit, `compile=True`": (partial(ours, compile=True), 100),
        "torchsplit, eager": (partial(ours, compile=False), 100),
        f"PyProximal `PrimalDual`, τ tuned to {pyproximal_step}": (partial(with_pyproximal, step=pyproximal_step), 170),
        "scikit-image `denoise_tv_chambolle`": (with_scikit_image, 1100),
        f"deepinv `TVDenoiser`, ρ = 1.8, τ tuned to {deepinv_step}": (partial(tuned_deepinv, step=deepinv_step), 100),
    }
    curves = {name: fewest(solver, y, best, start) for name, (solver, start) in solvers.items()}
    works = {name: partial(solver, y, curves[name][-1][0]) for name, (solver, _) in solvers.items()}
    times, rows, figure = bench.race(works, 3), [], Figure(figsize=(7, 4.2), layout="constrained")
    axes, base = figure.subplots(), next(iter(times.values()))
    for name, (solver, _) in solvers.items():
        count, each = curves[name][-1][0], times[name] / curves[name][-1][0]
        require_agreement(name, works[name](), reference, 2e-3)
        rows.append([name, count, duration(each), duration(times[name]), f"{times[name] / base:.1f}×"])
        early = [(n, objective(solver(y, n), y) / best - 1) for n in (count // 16, count // 6, count // 2)]
        counts, gaps = np.array(sorted(early + curves[name])).T
        axes.loglog(counts * each, gaps, ".-", label=name.replace("`", ""))
    axes.set(xlabel="seconds", ylabel="relative objective gap", title="Total-variation denoising, 512 × 512")
    axes.legend(fontsize=8)
    figure.savefig(bench.out / "denoising.png", dpi=100)
    title = f"A 512² photograph, to a relative objective gap of {GAP:g}."
    title += f" The first compiled call takes {duration(first_call)}."
    return table(title, ["solver", "iterations", "an iteration", "time", "against the first"], rows)
