"""Points in the graphs of a problem's operators, near an answer and its dual."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from ...operators.base import Zero
from ...spaces import Blocks, Vector, as_scalar, leaves, norm, ratio, scale, zeros_like
from .pieces import Piece, by_entries, cone_axes, takes_any_step
from .sizes import Sizes


def own_dual(piece: Piece, dual: Vector, u: Vector) -> Vector:
    """The part of the dual that belongs to a piece's kink."""
    return reduce(lambda rest, T: rest - T(u), piece.smooth, dual if piece.block is None else dual[piece.block])


def graph_point(
    piece: Piece, u: Vector, v: Vector, steps: Tensor, stretch: float | None, sizes: Sizes
) -> tuple[Vector, Vector, Tensor, bool]:
    """A point near ``(u, v)``, what rounding may hide of its second half, and whether entries had to share a step.

    A shared step is ``stretch`` times their mean. Without a ``stretch``, it is the point whose second half vanishes.
    """
    eps = torch.finfo(steps.dtype).eps
    if stretch is None:  # The square of this step must not overflow.
        return piece.kink.resolvent(u, as_scalar(eps**-2, u)), zeros_like(u), 0 * steps, False
    near = u if piece.partner is None else u - piece.partner(v)
    steps = sizes.shaped(steps.clamp(eps**4, eps**-4), u)
    b, star, lost, shared = _resolve(piece.kink, near, v, steps, stretch, sizes.by_norm)
    return b if piece.partner is None else b + piece.partner(star), star, eps * sizes(lost), shared


def _resolve(
    T: Any, u: Vector, v: Vector, steps: Vector, stretch: float, whole: bool
) -> tuple[Vector, Vector, Vector, bool]:
    if T.block_operators:
        found = map(partial(_resolve, stretch=stretch, whole=whole), T.block_operators, u, v, steps)
        *blocks, shared = zip(*found, strict=True)
        return Blocks(blocks[0]), Blocks(blocks[1]), Blocks(blocks[2]), any(shared)
    if type(T) is Zero:
        return u, zeros_like(u), zeros_like(u), False
    if not whole and isinstance(u, Tensor) and (J := by_entries(T, steps)) is not None:
        b = J(w := u + steps * v)
        return b, (w - b) / steps, w / steps, False
    if not whole and (axes := cone_axes(T)):
        step = stretch * steps.log().mean(axes, keepdim=True).exp()
        b = T.resolvent(w := u + step * v, 1.0)
        return b, (w - b) / step, w / step, True
    free, logs = takes_any_step(T), torch.cat([t.reshape(len(t), -1) for t in leaves(steps)], 1).log()
    step = stretch * logs.mean(1).exp() if free else as_scalar(1.0 if T.natural_step is None else T.natural_step, u)
    b = T.resolvent(w := u + scale(step, v), step)
    return b, scale(1 / step, w - b), scale(1 / step, w), free


def fitted_dual(
    bound: list[Piece], free: Piece | None, forces: list[Callable[[Vector], Vector]], x: Vector, count: int = 1000
) -> Vector:
    """A dual for an answer that came without one: that of one proximal step from ``x``, which a solution shares."""
    pull = sum([F(x) for F in forces], zero := zeros_like(x))
    step = ratio(norm(x), norm(pull) + sum(norm(F(zero)).nan_to_num(0, 0) for F in forces)).clamp(1e-12, 1e12)
    step = torch.where((norm(x) > 0) & (step > 1e-12), step, 1)
    bounds = [1.0 if piece.L is None else piece.L.norm_bound() for piece in bound]
    sigmas = [step * len(bound) * value**2 for value in bounds]
    ahead = duals = Blocks([zeros_like(piece.image(x)) for piece in bound])
    for n in range(count):
        a = x - scale(step, sum([piece.back(v) for piece, v in zip(bound, ahead, strict=True)], pull))
        a, following = a if free is None else free.kink.resolvent(a, step), []
        for piece, v, sigma in zip(bound, ahead, sigmas, strict=True):
            w = piece.image(a) + scale(sigma, v) - (0 * v if piece.partner is None else piece.partner(v))
            following.append(scale(1 / sigma, w - piece.kink.resolvent(w, sigma)))
        ahead, duals = Blocks(following) + (Blocks(following) - duals) * (n % 100 / (n % 100 + 3)), Blocks(following)
    whole = {p.block: sum([T(p.image(x)) for T in p.smooth], v) for p, v in zip(bound, duals, strict=True)}
    return whole.get(None, whole)
