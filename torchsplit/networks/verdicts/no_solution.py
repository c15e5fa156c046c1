"""Certificates that a problem has no solution (Banjac, Goulart, Stellato and Boyd, 2019).

Drifting iterates suggest one. It counts only if the operators themselves bear it out, since a solution that is merely
far away makes them drift too.
"""

import torch
from torch import Tensor

from ...iterations.core.inclusion import Summand
from ...operators.base import is_smooth
from ...spaces import Vector, add_scaled, as_scalar, inner, norm, ratio, scale, subtract_scaled

FAR = 1e14
"""A direction is unbounded if the cost still falls this many times the iterate's size away."""


def separation(terms: list[Summand], x: Vector) -> tuple[Tensor, Vector] | None:
    """Which samples are infeasible, and the shortest vector ``v = Lx − u`` from ``dom B`` to ``L(dom A)``.

    It is the shortest if ``v`` is normal to ``dom B`` at ``u``, and ``−L*v`` to ``dom A`` at ``x``. A resolvent at a
    vanishing step is the projection onto the domain.
    """
    confined = [term for term in terms if not term.operator.has_full_domain]
    if not (1 <= len(confined) <= 2 and confined[-1].letter == "B" and all(map(_resolves, confined))):
        return None
    *first, B = confined
    eps = torch.finfo(norm(x).dtype).eps

    def onto(terms: list[Summand], v: Vector) -> Vector:
        return terms[0].operator.resolvent(v, as_scalar(eps**4, v)) if terms else v

    try:
        bound = as_scalar(1.0 if B.L is None else B.L.norm_bound(), x)
    except NotImplementedError:
        return None
    x = onto(first, x)
    for _ in range(30):
        image = B.image(x)
        v = image - onto([B], image)
        if not (norm(v) > 8 * eps * norm(image)).any():
            return None
        x = onto(first, subtract_scaled(x, ratio(1.0, bound**2), B.back(v)))
    u = onto([B], B.image(x))
    v = B.image(x) - u
    gap, size = norm(v), norm(u) + bound * norm(x)
    reach = ratio(size + gap, gap)
    slip = norm(onto([B], add_scaled(u, reach, v)) - u)
    slip = slip + bound * norm(onto(first, subtract_scaled(x, ratio(reach, bound**2), B.back(v))) - x)
    # Rounding turns a short v. With a map, a small singular value would pass for that.
    angle = (4 * eps * reach * (B.L is None)).clamp(max(1e-7, 30 * eps), 1e-3)
    return (gap > 8 * eps * size) & (slip <= angle * (size + gap)), v


def recession(terms: list[Summand], x: Vector, move: Vector, step: Tensor) -> tuple[Tensor, Vector]:
    """Which samples are unbounded along ``move``, and that direction as a unit vector.

    Far along it, the terms must still pull forward together: ``Σ⟨Lᵢd, aᵢ⟩ < 0`` for points ``aᵢ`` of their graphs.
    """
    length = norm(move)
    d, distance = scale(ratio(1.0, length), move), FAR * (norm(x) + length).clamp_max(1e4)
    distance = distance.maximum(1e4 * norm(x))
    gamma, w = 0.01 * ratio(distance * step, length), add_scaled(x, distance, d)
    slope, strength = torch.zeros_like(length), torch.zeros_like(length)
    for term in terms:
        A, u = term.operator, term.image(w)
        if not (is_smooth(A) or _resolves(term)):
            return torch.zeros_like(length, dtype=torch.bool), d
        a = A(u) if is_smooth(A) else scale(1 / gamma, u - A.resolvent(u, gamma))
        slope, strength = slope + inner(term.image(d), a), strength + norm(term.back(a))
    return (length > 0) & (slope < -1e-3 * strength) & (slope < -0.1 * length / step), d


def _resolves(term: Summand) -> bool:
    """Whether the resolvent is cheap and means the same at every step."""
    parts = term.operator.modules()
    return term.operator.has_resolvent and not any(
        getattr(part, "depends_on_step", False) or getattr(part, "natural_step", None) is not None for part in parts
    )
