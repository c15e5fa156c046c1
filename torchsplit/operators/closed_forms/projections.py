"""The projections that most closed forms reduce to. Bounds and radii are tensors that broadcast against ``x``."""

import torch
from torch import Tensor

from ...checks import is_free_to_read
from ...linear.inputs import is_untraced
from ...pullback import needs_gradient

LARGE = 2048
"""From this many entries on, passes over memory cost more than calls."""


def squared_modulus(x: Tensor) -> Tensor:
    """``|x|²``, smooth at zero."""
    return x.real.square() + x.imag.square() if x.is_complex() else x * x


def as_number(t: Tensor) -> float | None:
    """The value of a real scalar, where it costs nothing to read and nothing follows it."""
    return t.item() if t.ndim == 0 and not t.is_complex() and is_untraced(t) and is_free_to_read(t) else None


def clip(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Project onto ``[low, high]``."""
    if not torch.is_grad_enabled() and x.numel() < LARGE:  # In a small solve the tests below cost as much as the work.
        return torch.clamp(x, low, high)
    if needs_gradient(low, high):  # clamp loses the gradient of a bound where the two are equal.
        return torch.where(x > high, high, torch.where(x < low, low, x))
    if x.is_cpu and torch.compiler.is_dynamo_compiling() and needs_gradient(x):
        # Compiled for a CPU, the Boolean masks of clamp's backward pass cost ten times as much as this slope does.
        value = x.detach()
        slope = ((value - low).sign() - (value - high).sign()) / 2
        return torch.addcmul(torch.clamp(value, low, high), x - value, slope)
    if x.numel() < LARGE or not x.is_cpu:
        return torch.clamp(x, low, high)
    least, most = as_number(low), as_number(high)
    if least is not None and most is not None:  # One pass over memory, and one for the gradient.
        return torch.nn.functional.hardtanh(x, least, most)
    x = x.clamp_min(low)  # With two tensor bounds, the CPU's clamp is not vectorised.
    return x.clamp_max_(high) if is_untraced(x) else x.clamp_max(high)


def ball_factor(square: Tensor, radius: Tensor) -> Tensor:
    """``min(1, radius / √square)``, with finite gradients where either is zero."""
    return radius / square.clamp_min(_floor(radius)).sqrt()


def _floor(radius: Tensor) -> Tensor:
    return (radius * radius).clamp_min(torch.finfo(radius.dtype).tiny)


def clip_modulus(x: Tensor, radius: Tensor) -> Tensor:
    """Project each entry onto ``|x| ≤ radius``."""
    return x * ball_factor(squared_modulus(x), radius) if x.is_complex() else clip(x, -radius, radius)


def group_factor(x: Tensor, radius: Tensor, dims: tuple[int, ...]) -> Tensor:
    """What each group is multiplied by to project it onto the Euclidean ball."""
    short = len(dims) == 1 and 1 <= x.shape[dims[0]] <= 8 and not x.is_complex()
    if not (short and is_untraced(x) and is_untraced(radius) and x.numel() >= LARGE):
        return ball_factor(squared_modulus(x).sum(dims, keepdim=True), radius)
    first, *others = x.split(1, dims[0])  # The same formula in one buffer.
    square = first * first
    for other in others:
        square.addcmul_(other, other)
    return torch.div(radius, square.clamp_min_(_floor(radius)).sqrt_(), out=square)


def simplex_level(x: Tensor, total: Tensor, dims: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The θ for which ``max(x − θ, 0)`` sums to ``total`` over ``dims``, and the entries at or above it."""
    with torch.no_grad():
        others = [d for d in range(x.ndim) if d not in dims]
        ordered = x.permute(*others, *dims).flatten(len(others)).sort(descending=True).values
        shape = [1 if d in dims else n for d, n in enumerate(x.shape)]
        counts = torch.arange(1, ordered.shape[-1] + 1, device=x.device)
        sums = ordered.cumsum(-1).reshape(*shape, -1)
        level = ((sums - total[..., None]) / counts).amax(-1).minimum(ordered[..., 0].reshape(shape))
        support = x >= level
    if needs_gradient(x, total):  # On a fixed support θ is affine, which gives a projector's Jacobian even at ties.
        affine = (torch.where(support, x, 0).sum(dims, keepdim=True) - total) / support.sum(dims, keepdim=True)
        level = level + (affine - affine.detach())
    return level, support


def project_simplex(x: Tensor, total: Tensor, dims: tuple[int, ...]) -> Tensor:
    """Project each group onto ``{x ≥ 0, Σx = total}``."""
    x = x - x.detach().amax(dims, keepdim=True)  # The result is the same, and large entries don't swamp the total.
    level, support = simplex_level(x, total, dims)
    return torch.where(support, x - level, 0)


def l1_ball_factor(sizes: Tensor, radius: Tensor, dims: tuple[int, ...]) -> Tensor:
    """What entries of these sizes are multiplied by to project them onto ``Σ sizes ≤ radius``."""
    inside = sizes.sum(dims, keepdim=True) <= radius
    return torch.where(inside, 1, project_simplex(sizes, radius, dims) / torch.where(inside | (sizes == 0), 1, sizes))
