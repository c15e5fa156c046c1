"""Certificates that a problem has no solution (Banjac, Goulart, Stellato and Boyd, 2019).

Drifting iterates suggest one. It counts only if the operators bear it out entry by entry, to within rounding, since a
solution that is merely far away makes them drift too.
"""

from typing import Any

import torch
from torch import Tensor

from ...spaces import Blocks, Vector, add_scaled, as_scalar, blockwise, inner, norm, ratio, scale, zeros_like
from .pieces import Piece, confines, is_set, onto_domain, takes_any_step
from .sizes import Sizes, worst

EXACT = 1e-12
"""The relative error allowed in a certificate, or that of a few roundings if that is more."""


def confining(pieces: list[Piece]) -> tuple[Piece | None, list[Piece]]:
    """The piece of ``A`` that confines ``x``, and those of ``B``."""
    found = list(filter(confines, pieces))
    return next((p for p in found if p.letter != "B"), None), [p for p in found if p.letter == "B"]


def separates(pieces: list[Piece], x: Vector, ys: list[Vector], eps: float, starts: Any = None) -> Tensor:
    """Whether ``Σ⟨yₖ, Lₖx − uₖ⟩ > 0`` for every ``x`` in ``dom A`` and ``uₖ`` in ``dom Bₖ``, so that none is feasible.

    Long projected steps go to the points that make this sum least, and must come to rest there. ``eps`` is the
    precision of the data: a margin within their rounding shows nothing. The ``uₖ`` begin at ``starts``, or at ``Lₖx``.
    """
    (first, others), sizes, y = confining(pieces), Sizes(), Blocks(ys)
    own = torch.finfo(norm(x).dtype).eps
    u = Blocks(starts or [piece.image(x) for piece in others])
    back = sum([piece.back(v) for piece, v in zip(others, y, strict=True)], zeros_like(x))
    terms = sum(sizes.through(piece.back, sizes(v), v) for piece, v in zip(others, y, strict=True)) + sizes(back)
    size = ratio((sizes(y) * sizes(u)).sum(1) + (terms * sizes(x)).sum(1), norm(y))
    far, reach = ratio(size + norm(y), norm(y)), ratio(size + norm(y), norm(y)) * ratio(norm(y), terms.norm(dim=1)) ** 2
    for _ in range(4):
        last, u = (x, u), Blocks([onto_domain(p.kink, w) for p, w in zip(others, add_scaled(u, far, y), strict=True)])
        x = x if first is None else onto_domain(first.kink, add_scaled(x, -reach, back))
        if not ((margin := inner(back, x) - inner(y, u)) > 0).any():
            return margin > 0
    slip = worst((sizes(u - last[1]) - 4 * own * sizes(u)).relu(), scale(far, sizes(y)))
    moved = sizes(back) if first is None else scale(1 / reach, (sizes(x - last[0]) - 4 * own * sizes(x)).relu())
    rounding = 4 * eps * ((sizes(y) * sizes(u)).sum(1) + (terms * sizes(x)).sum(1)) + 4 * own * far * norm(y) ** 2
    return (margin > rounding) & (slip.maximum(worst(moved, terms)) <= max(EXACT, 8 * own))


def shortest_gap(pieces: list[Piece], x: Vector, count: int) -> tuple[Vector, list[Vector]] | None:
    """A point of ``dom A`` near ``x``, after ``count`` projections, and the vectors from each ``dom Bₖ`` to it."""
    (first, others), eps = confining(pieces), torch.finfo(norm(x).dtype).eps
    try:
        square = as_scalar(sum(1.0 if piece.L is None else piece.L.norm_bound() ** 2 for piece in others), x)
    except NotImplementedError:
        return None
    for n in range(count + 1 if others else 0):
        x = x if first is None else onto_domain(first.kink, x)
        images = [piece.image(x) for piece in others]
        gaps = [without_noise(u - onto_domain(p.kink, u), u, 4 * eps) for p, u in zip(others, images, strict=True)]
        if not (norm(Blocks(gaps)) > 0).any():
            break
        if n == count:
            return x, gaps
        x = add_scaled(x, -1 / square, sum([p.back(v) for p, v in zip(others, gaps, strict=True)], zeros_like(x)))
    return None


def recedes(pieces: list[Piece], d: Vector, eps: float) -> Tensor:
    """Whether every domain goes on for ever along ``d``, and the terms still pull forward together far along it."""
    sizes, own = Sizes(), torch.finfo(norm(d).dtype).eps
    exact, far = max(EXACT, 8 * own), own**-2.5
    d = scale(ratio(1.0, norm(d)), d)
    slope, strength, holds = 0 * norm(d), 0 * norm(d), norm(d) > 0
    for piece in pieces:
        u = piece.image(d)
        for T in piece.smooth:
            if (part := T.linear_part()) is not None:
                terms = sizes.through(lambda v: part(piece.image(v)), sizes(d) + 1e-15 / exact, d)  # noqa: B023
                holds &= worst(sizes(part(u)), terms) <= exact
                force = zeros_like(u) if T.as_measurement else T(zeros_like(u))  # A sum of squares never falls.
            else:
                force = T(scale(far, u))
                holds &= norm(force - T(scale(far / 777, u))) <= 1e-4 * norm(force)
            slope, strength = slope + inner(u, force), strength + (sizes(u) * sizes(force)).sum(1)
    step = ratio(1e-3 * far, strength)
    for piece in (piece for piece in pieces if piece.kink is not None):
        if piece.partner is not None or not takes_any_step(piece.kink):
            return holds & False
        u, terms = piece.image(d), sizes(d) if piece.L is None else sizes.through(piece.image, sizes(d), d)
        inside = onto_domain(piece.kink, scale(far, u))
        # A set's own offset stays behind, and is nothing beside this distance.
        holds &= worst((sizes(inside - scale(far, u)) - own**-1.25).relu(), far * terms) <= exact
        if not is_set(piece.kink):
            p = piece.kink.resolvent(inside, step * own**0.25)
            force = scale(1 / (step * own**0.25), inside - p)
            holds &= worst((sizes(inside - p) - exact * far * terms - own**-1.25).relu(), sizes(inside)) < 0.5
            slope = slope + inner(u, force) + 1e3 * own**0.75 * strength
    return holds & (slope < -max(1e-9, 30 * eps) * strength)


def without_noise(v: Vector, beside: Vector, share: float) -> Vector:
    """``v`` with zeros where it is within this share of ``beside``."""
    return blockwise(lambda t, other: t * (t.abs() > share * other.abs()), v, beside)
