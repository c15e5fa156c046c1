"""The duality gap."""

from typing import Any

import torch
from torch import Tensor

from ...iterations.core.inclusion import Summand
from ...iterations.core.ranges import finite_or
from ...operators.base import is_smooth
from ...spaces import Vector, as_scalar, inner, norm, ratio, scale, zeros_like


@torch.no_grad()
def duality_gap(terms: list[Summand], x: Vector, dual: Vector | None) -> Tensor | None:
    """``(primal − dual) / max(|primal|, |dual|)`` for each sample, if every term has a known function.

    Each term gives a point ``(p, v)`` of its graph, where ``f*(v) = ⟨v, p⟩ − f(p)``. What is left of ``r = ΣL*v``
    costs ``‖r‖²/(2μ)`` if the smooth terms are μ-strongly convex, and otherwise ``‖r‖·‖x‖``.
    """
    values: list[Any] = [term.operator.function_value(term.image(x)) for term in terms]
    kinked = [term for term in terms if not is_smooth(term.operator)]
    if not terms or any(value is None for value in values) or not all(term.operator.has_resolvent for term in kinked):
        return None
    if len(kinked) > 1 + (dual is not None):
        return None
    smooth = [term for term in terms if term not in kinked]
    r = sum([term.back(term.operator(term.image(x))) for term in smooth], zeros_like(x))
    primal, gap, size = sum(values[1:], values[0]), torch.zeros_like(norm(x)), norm(r)
    for term in reversed(kinked):
        u, v = term.image(x), dual if term.L is not None or term is not kinked[0] else -r
        if v is None:
            return None
        gamma = as_scalar(finite_or(ratio(norm(u), norm(v)), 1.0), x)
        p = term.operator.resolvent(u + scale(gamma, v), gamma)
        v = v + scale(1 / gamma, u - p)
        gap = gap + (term.operator.function_value(u) - term.operator.function_value(p) - inner(v, u - p)).abs()  # type: ignore[operator]
        r, size = r + term.back(v), size + norm(term.back(v))
    moduli = [term.operator.strong_monotonicity for term in smooth if term.L is None]
    mu = as_scalar(sum((modulus for modulus in moduli if modulus is not None), 0.0), x)
    size = size + sum(term.operator.term_size(x) for term in smooth if term.L is None)
    # At the origin the distance to the solution is unknown, and the residual's share of its terms stands in.
    distance = torch.where(norm(x) > 0, norm(x), ratio(abs(primal), size))
    gap = gap + torch.fmin(norm(r) ** 2 / (2 * mu), norm(r) * torch.where(mu > 0, torch.inf, distance))
    # A value of zero is known only to the rounding of its terms.
    floor = 100 * torch.finfo(gap.dtype).eps * size * norm(x)
    scale_of_values = torch.maximum(abs(primal), (primal - gap).abs())
    return ratio(gap, torch.where(scale_of_values < floor, size * norm(x), scale_of_values))
