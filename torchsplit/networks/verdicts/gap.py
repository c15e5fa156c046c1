"""The duality gap."""

from typing import Any

import torch
from torch import Tensor

from ...iterations.core.inclusion import Summand
from ...iterations.core.ranges import finite_or
from ...operators.base import is_smooth
from ...spaces import Vector, add_scaled, as_scalar, inner, norm, ratio, zeros_like


@torch.no_grad()
def duality_gap(terms: list[Summand], x: Vector, dual: Vector | None) -> Tensor | None:
    """``(primal − dual) / max(|primal|, |dual|)`` for each sample, if every term has a known function.

    Each term gives a point ``(p, v)`` of its graph, where ``f*(v) = ⟨v, p⟩ − f(p)``. What is left of ``r = ΣL*v``
    costs ``‖r‖²/(2μ)`` if the smooth terms are μ-strongly convex, and otherwise ``‖r‖·‖x‖``.
    """
    images = [term.image(x) for term in terms]
    values: list[Any] = [term.operator.function_value(u) for term, u in zip(terms, images, strict=True)]
    kinked = [n for n, term in enumerate(terms) if not is_smooth(term.operator)]
    if not terms or any(value is None for value in values) or not all(terms[n].operator.has_resolvent for n in kinked):
        return None
    if len(kinked) > 1 + (dual is not None):
        return None
    smooth, length = [term for term in terms if is_smooth(term.operator)], norm(x)
    r = sum([term.back(term.operator(term.image(x))) for term in smooth], zeros_like(x))
    primal, gap, size = sum(values[1:], values[0]), torch.zeros_like(length), norm(r)
    for n in reversed(kinked):
        term, u = terms[n], images[n]
        v = dual if term.L is not None or n != kinked[0] else -r
        if v is None:
            return None
        # Where Lx vanishes, a step of its size would lose v.
        span = norm(u).maximum(1e-3 * length * ratio(norm(term.back(v)), norm(v)))
        gamma = as_scalar(finite_or(ratio(span, norm(v)), 1.0), x)
        p = term.operator.resolvent(add_scaled(u, gamma, v), gamma)
        v = add_scaled(v, 1 / gamma, move := u - p)
        gap = gap + (values[n] - term.operator.function_value(p) - inner(v, move)).abs()
        r, size = r + (pull := term.back(v)), size + norm(pull)
    moduli = [term.operator.strong_monotonicity for term in smooth if term.L is None]
    mu = as_scalar(sum((modulus for modulus in moduli if modulus is not None), 0.0), x)
    size = size + sum(term.operator.term_size(x) for term in smooth if term.L is None)
    # At the origin the distance to the solution is unknown, and the residual's share of its terms stands in.
    distance = torch.where(length > 0, length, ratio(abs(primal), size))
    gap = gap + torch.fmin((rest := norm(r)) ** 2 / (2 * mu), rest * torch.where(mu > 0, torch.inf, distance))
    # A value of zero is known only to the rounding of its terms.
    floor = 100 * torch.finfo(gap.dtype).eps * size * length
    scale_of_values = torch.maximum(abs(primal), (primal - gap).abs())
    return ratio(gap, torch.where(scale_of_values < floor, size * length, scale_of_values))
