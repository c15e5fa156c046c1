"""Measurements of any network at one input: the largest gain that a search finds, and a spectral radius."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...iterations.core.plan import State
from ...iterations.core.watch import Call
from ...spaces import Vector, as_vector, blockwise, from_leaves, inner, leaves, norm, ratio, scale, select

RADII = (0.1, 0.01)
"""The sizes of the changes tried, relative to the input. In a smaller one, a solve's own error would pass for gain."""
ARNOLDI_STEPS = 40


def largest_gain(
    function: Callable[[Vector], Vector], x: Vector, iterations: int, generator: torch.Generator
) -> tuple[Tensor, Vector]:
    """For each sample, the largest ``‖f(v) − f(x)‖/‖v − x‖`` found, and that ``v``.

    It is a power iteration: the change is turned to the gradient of the output's movement. Where autograd cannot follow
    the function it is turned to that movement itself, as is right for a symmetric Jacobian, or else drawn afresh.
    """
    base, size = function(x), norm(x)
    size = torch.where(size > 0, size, math.sqrt(sum(t[0].numel() for t in leaves(x))))
    best, worst, followed = torch.zeros_like(size), x, True
    direction = _random(x, generator)
    for radius in RADII:
        for _ in range(iterations):
            v = x + scale(radius * size, _unit(direction))
            moved, gradient = _movement(function, v, base) if followed else (function(v) - base, None)
            gain = (norm(moved) / norm(v - x)).nan_to_num(math.inf).to(best.dtype)
            worst = select(gain > best, v, worst)
            best, followed = torch.maximum(best, gain), gradient is not None
            alike = [(t.shape, t.dtype) for t in leaves(moved)] == [(t.shape, t.dtype) for t in leaves(x)]
            turned = gradient if followed else from_leaves(leaves(moved), x) if alike else _random(x, generator)
            turned = _unit(blockwise(lambda t: t.nan_to_num(0, 0, 0), turned))
            direction = turned + scale(1e-3, _random(x, generator))  # A flat spot must not end the search.
    return best, worst


def _movement(function: Callable[[Vector], Vector], v: Vector, base: Vector) -> tuple[Vector, Vector | None]:
    """``f(v) − base``, and the gradient of its length if there is one."""
    point = blockwise(lambda t: t.detach().requires_grad_(), v)
    try:
        with torch.enable_grad():
            moved = function(point) - base
            gradients = torch.autograd.grad(inner(moved, moved).sum(), leaves(point))
    except (RuntimeError, NotImplementedError):  # NumPy, no_grad, or a step in place. A real fault comes again below.
        return function(v) - base, None
    return blockwise(Tensor.detach, moved), from_leaves(gradients, v)


def spectral_radius(call: Call, generator: torch.Generator) -> Tensor | None:
    """That of the last layer's Jacobian at the point reached, for each sample, by Arnoldi's method."""
    if call.states:
        plan, point = call.plans[-1], call.states[-1].point
        same = len(call.states) > 1 and len(call.plans) == 1
        plan, state = plan.without_memory(State(point, call.states[-2].memory) if same else plan.resume(point))
    elif call.reached is not None:
        plan, point = call.reached[0].innermost(), call.reached[1]
        state = plan.resume(point)
    else:
        return None
    z = blockwise(lambda t: t.detach().clone().requires_grad_(), point)
    with torch.enable_grad():
        # A cut's step is 0/0 at a solution, so a method that has a smooth twin is measured by that.
        own = plan.memoryless and not plan.method.averaged
        image = leaves(plan.smooth_update(z) if own else plan.advance(State(z, state.memory)).point)
    live = [n for n, t in enumerate(image) if t.requires_grad]
    if not live:
        return None
    steps = min(ARNOLDI_STEPS, sum(t[0].numel() * (1 + t.is_complex()) for t in leaves(z)))
    basis = [_random(z, generator)]
    hessenberg = torch.zeros(len(leaves(z)[0]), steps + 1, steps, dtype=torch.float64, device="cpu")
    for k in range(steps):
        pulled = [leaves(basis[k])[n] for n in live]
        w = from_leaves(
            torch.autograd.grad([image[n] for n in live], leaves(z), pulled, True, materialize_grads=True), z
        )
        before = norm(w)
        for j in [*range(k + 1)] * 2:  # A second pass removes what rounding left.
            share = inner(basis[j], w)
            w = w - scale(share, basis[j])
            hessenberg[:, j, k] += share.cpu()
        left = norm(w) * (norm(w) > 100 * torch.finfo(before.dtype).eps * before)
        hessenberg[:, k + 1, k] = left.cpu()
        basis.append(scale(ratio(1.0, left), w))
    return torch.linalg.eigvals(hessenberg[:, :steps]).abs().amax(1) if hessenberg.isfinite().all() else None


def _random(like: Vector, generator: torch.Generator) -> Vector:
    def draw(t: Tensor) -> Tensor:
        return torch.randn(t.shape, dtype=t.dtype, generator=generator, device="cpu").to(t.device)

    return _unit(as_vector(blockwise(draw, like)))


def _unit(v: Vector) -> Vector:
    peak = torch.stack([t.abs().reshape(len(t), -1).amax(1) for t in leaves(v)]).amax(0)  # Squares may overflow.
    v = scale(ratio(1.0, peak), v)
    return scale(ratio(1.0, norm(v)), v)
