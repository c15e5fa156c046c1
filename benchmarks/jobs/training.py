"""One training step of a learned prior, unrolled and as an equilibrium: 32 filters of 7 × 7 on 16 patches of 64².

Every contender iterates ``x ← x − γ(x − y + Wᵀclip(Wx))`` with the same filters and step. Only torchsplit also
certifies the norm of ``W`` at each call.
"""

import warnings
from collections.abc import Callable
from functools import partial

import deepinv
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchdeq import get_deq

import torchsplit as ts

from .timing import Bench, duration, require_agreement, table

THRESHOLD = 0.05
GAIN = 16.0
STEP = 1.8 / (1 + GAIN)
GRADIENT_ERROR = 0.02
TOLERANCES = (3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5), (3e-1, 1e-1, 3e-2, 1e-2, 3e-3, 1e-3)


class Task:
    """The filters, the patches, and the gradient that a way of restoring them gives."""

    def __init__(self, bench: Bench, batch: int = 16, side: int = 64) -> None:
        weight = torch.randn(32, 1, 7, 7, device=bench.device)
        weight -= weight.mean((2, 3), keepdim=True)
        self.weight = nn.Parameter(weight * GAIN**0.5 / ts.Convolution(weight).norm_bound())
        patches = bench.photograph()[0, 0].unfold(0, side, 16).unfold(1, side, 16).flatten(0, 1)
        self.clean = patches[torch.randperm(len(patches))[:batch], None]
        self.y = self.clean + 0.1 * torch.randn_like(self.clean)

    def gradient(self, restore: Callable[[Tensor], Tensor]) -> Tensor:
        self.weight.grad = None
        F.mse_loss(restore(self.y), self.clean).backward()
        return self.weight.grad

    def ours(self, network: Callable[[ts.Iteration], nn.Module]) -> Callable[[Tensor], Tensor]:
        prior = ts.Composite(ts.Huber(delta=THRESHOLD), ts.Convolution(self.weight))
        net = network(ts.ForwardBackward(step=STEP, relaxation=1.0))
        return lambda y: net(y, C=prior + ts.LeastSquares(ts.Identity(), y))

    def plain_prior(self, x: Tensor) -> Tensor:
        responses = F.conv2d(x, self.weight, padding=3).clamp(-THRESHOLD, THRESHOLD)
        return F.conv_transpose2d(responses, self.weight, padding=3)

    def with_deepinv(self) -> Callable[[Tensor], Tensor]:
        prior = deepinv.optim.Prior()
        prior.grad = lambda x, *_: self.plain_prior(x)
        net = deepinv.optim.GD(deepinv.optim.L2(), prior, stepsize=STEP, max_iter=10, unfold=True, trainable_params=[])
        physics = deepinv.physics.Denoising()
        return lambda y: net(y, physics)

    def with_torchdeq(self, tol: float, backward_tol: float) -> Callable[[Tensor], Tensor]:
        both = {"solver": "anderson", "max_iter": 200, "stop_mode": "rel"}
        options = {f"{way}_{name}": value for way in "fb" for name, value in both.items()}
        deq = get_deq(ift=True, f_tol=tol, b_tol=backward_tol, **options)
        return lambda y: deq(lambda x: x - STEP * (x - y + self.plain_prior(x)), y)[0][-1]

    def equilibrium(self, tol: float, backward_tol: float, **options: bool) -> Callable[[Tensor], Tensor]:
        return self.ours(partial(ts.Equilibrium, tol=tol, backward_tol=backward_tol, **options))


def loosest(task: Task, build: Callable[..., Callable[[Tensor], Tensor]], exact: Tensor) -> tuple[float, float]:
    """The loosest forward tolerance that can give the gradient, and then the loosest backward one that does."""

    def is_enough(tol: float, backward_tol: float) -> bool:
        return bool((task.gradient(build(tol, backward_tol)) - exact).norm() <= GRADIENT_ERROR * exact.norm())

    forward, backward = TOLERANCES
    tol = next(tol for tol in forward if is_enough(tol, backward[-2]))
    return tol, next(backward_tol for backward_tol in backward if is_enough(tol, backward_tol))


def compare(bench: Bench, task: Task, title: str, nets: dict[str, Callable[[Tensor], Tensor]]) -> str:
    works = {name: partial(task.gradient, net) for name, net in nets.items()}
    first = {name: bench.once(work) for name, work in works.items()}
    times = bench.race(works, 3)
    base = next(iter(times.values()))
    rows = [[name, duration(first[name]), duration(times[name]), f"{times[name] / base:.1f}×"] for name in nets]
    return table(title, ["network", "first call", "step", "against the first"], rows)


def run(bench: Bench) -> str:
    task = Task(bench)
    unrolled = {
        "torchsplit, `compile=True`": task.ours(partial(ts.Unrolled, depth=10, compile=True)),
        "torchsplit, eager": task.ours(partial(ts.Unrolled, depth=10)),
        "deepinv, `unfold=True`": task.with_deepinv(),
    }
    report = compare(bench, task, "A training step of 10 unrolled layers.", unrolled)
    fused, *others = [task.gradient(net) for net in unrolled.values()]
    for other in others:
        require_agreement("An unrolled gradient", other, fused, 1e-2)

    with warnings.catch_warnings(action="ignore", category=ts.ConvergenceWarning):
        exact = task.gradient(task.equilibrium(1e-6, 1e-4))
    mine, theirs = loosest(task, task.equilibrium, exact), loosest(task, task.with_torchdeq, exact)
    equilibria = {
        "torchsplit, `compile=True`": task.equilibrium(*mine, compile=True),
        "torchsplit, eager": task.equilibrium(*mine),
        "torchdeq, Anderson both ways": task.with_torchdeq(*theirs),
    }
    title = (
        f"A training step of the equilibrium, with its gradient within {GRADIENT_ERROR:.0%}. "
        f"Forward and backward tolerances: {mine} for torchsplit, {theirs} for torchdeq."
    )
    return f"{report}\n\n{compare(bench, task, title, equilibria)}"
