"""What an operator declares, each claim written as an inequality ``‖X‖ ≤ ‖Y‖`` on a pair of inputs."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..linear.base import LinearOperator
from ..spaces import Scalar, Vector, as_vector, blockwise, inner, leaves, norm, ratio, scale
from .base import MonotoneOperator, cocoercivity_of, lipschitz_of
from .inner.iterated import Explicit


class Measurement(NamedTuple):
    """Both sides for each sample, how far rounding can move them, and the constant that the pair shows."""

    left: Tensor
    right: Tensor
    rounding: Tensor
    found: Tensor
    smooth: bool


class Claim(NamedTuple):
    """``sign·(found − declared) ≤ 0`` for every pair."""

    name: str
    declared: Scalar
    sign: int
    measure: Callable[[Vector, Vector], Measurement]


Graph: TypeAlias = Callable[[Vector], tuple[Vector, Vector]]
"""A map from an input to a point ``(p, a)`` with ``a ∈ Ap``."""


def monotone_claims(A: MonotoneOperator, gamma: Tensor) -> list[Claim]:
    """The claims of a prepared monotone operator."""
    resolves = A.has_resolvent and not isinstance(A, Explicit)  # An explicit one's resolvent follows from the rest.
    if not (resolves or A.has_forward):
        raise TypeError(f"{type(A).__name__} has neither a resolvent nor a forward map to audit.")
    A = A.factor(gamma) if resolves else A

    def by_forward(x: Vector) -> tuple[Vector, Vector]:
        return x, as_vector(A(x))

    def by_resolvent(x: Vector) -> tuple[Vector, Vector]:
        p = as_vector(A.resolvent(x, gamma))
        return p, scale(1 / gamma, x - p)

    def claim(name: str, declared: Scalar, sign: int, graph: Graph, sides: tuple, found: Callable) -> Claim:
        return Claim(name, declared, sign, _on_graph(graph, sides, found, gamma if graph is by_resolvent else None))

    def gain(p: Vector, a: Vector) -> Tensor:
        return norm(p - scale(gamma, a)) / norm(p + scale(gamma, a))

    def modulus(p: Vector, a: Vector) -> Tensor:
        return inner(p, a) / inner(p, p)

    graph, claims = by_forward if A.has_forward else by_resolvent, []
    alpha, beta, mu = cocoercivity_of(A), lipschitz_of(A), A.strong_monotonicity
    if resolves:
        claims.append(claim("gain of 2J − Id", 1.0, 1, by_resolvent, ((1, -gamma), (1, gamma)), gain))
    if A.has_forward:
        unit = 1.0 if beta is None else torch.where(torch.as_tensor(beta > 0), beta, 1.0).to(gamma)
        rho = torch.as_tensor(0.0 if mu is None else -mu).to(gamma).clamp_min(0)  # A weak term's deficit.
        claims.append(claim("monotonicity", 0.0 - rho, -1, by_forward, ((unit - rho, -1), (unit + rho, 1)), modulus))
    if beta is not None:
        claims.append(claim("lipschitz", beta, 1, graph, ((0, 1), (beta, 0)), lambda p, a: norm(a) / norm(p)))
    if alpha is not None and bool(torch.as_tensor(alpha < math.inf).all()):
        claims.append(claim("cocoercivity", alpha, -1, graph, ((1, -2 * alpha), (1, 0)), lambda p, a: modulus(a, p)))
    if mu is not None and bool(torch.as_tensor((mu >= 0) & (mu < math.inf)).all()):
        claims.append(claim("strong_monotonicity", mu, -1, graph, ((-2 * mu, 1), (0, 1)), modulus))
    if resolves and not A.depends_on_step:

        def mismatch(_: Vector, x: Vector) -> Measurement:
            if A.has_forward:
                p, a = by_forward(x)
                return _equal(as_vector(A.resolvent(p + scale(gamma, a), gamma)), p, norm(x) + gamma * norm(a))
            p, a = by_resolvent(x)
            return _equal(as_vector(A.resolvent(p + scale(1.25 * gamma, a), 1.25 * gamma)), p, norm(x) + norm(p))

        claims.append(Claim("resolvent error", 0.0, 1, mismatch))
    return claims


def linear_claims(L: LinearOperator) -> list[Claim]:
    """The claims of a prepared linear map."""
    bound = L.norm_bound()

    def adjoint(u: Vector, v: Vector) -> Measurement:
        # The fixed pattern reaches outside the range of L, where the adjoint must vanish.
        image, y = as_vector(L(v - u)), as_vector(L(v))
        y = y + _pattern(y)
        back = as_vector(L.adjoint(y))
        size = norm(image) * norm(y) + norm(v - u) * norm(back)
        return _small((inner(image, y) - inner(v - u, back)).abs(), size, _followed(image))

    def additivity(u: Vector, v: Vector) -> Measurement:
        first, second = as_vector(L(u)), as_vector(L(v))
        return _equal(as_vector(L(u - 2 * v)), first - 2 * second, bound * (norm(u) + 2 * norm(v)))

    stretch = _on_graph(lambda x: (x, as_vector(L(x))), ((0, 1), (bound, 0)), lambda p, a: norm(a) / norm(p), None)
    return [
        Claim("norm_bound", bound, 1, stretch),
        Claim("adjoint error", 0.0, 1, adjoint),
        Claim("linearity error", 0.0, 1, additivity),
    ]


def _on_graph(graph: Graph, sides: tuple, found: Callable, gamma: Tensor | None) -> Callable[..., Measurement]:
    """A claim whose sides are the norms of ``c·Δp + d·Δa``, for the two pairs ``(c, d)`` in ``sides``."""

    def measure(u: Vector, v: Vector) -> Measurement:
        (p, a), (q, b) = graph(u), graph(v)
        dp, da = q - p, b - a
        left, right = (norm(_combination(c, dp, d, da)) for c, d in sides)
        size_p = norm(p) + norm(q) + norm(u) + norm(v)
        size_a = norm(a) + norm(b) + (0 if gamma is None else size_p / gamma)
        rounding: Any = sum(abs(c) * size_p + abs(d) * size_a for c, d in sides) * 8 * torch.finfo(left.dtype).eps
        return Measurement(left, right, rounding, found(dp, da), _followed(a if gamma is None else p))

    return measure


def _combination(c: Scalar, p: Vector, d: Scalar, a: Vector) -> Vector:
    """``c·p + d·a``. The two may lie in different spaces if a factor is the integer zero."""
    if isinstance(c, int) and c == 0:
        return scale(d, a)
    return scale(c, p) if isinstance(d, int) and d == 0 else scale(c, p) + scale(d, a)


def _equal(u: Vector, v: Vector, size: Tensor) -> Measurement:
    return _small(norm(u - v), size, _followed(u))


def _small(error: Tensor, size: Tensor, smooth: bool) -> Measurement:
    """An error that should be zero, relative to ``size``. The tolerance applies to ``size + error ≤ size``."""
    size = size.detach()
    return Measurement(size + error, size, 64 * torch.finfo(size.dtype).eps * size, ratio(error, size), smooth)


def _followed(v: Vector) -> bool:
    return any(t.requires_grad for t in leaves(v))


def _pattern(y: Vector) -> Vector:
    """An irregular vector of about the size of ``y``."""

    def fill(t: Tensor) -> Tensor:
        values = torch.arange(1, t[0].numel() + 1, device=t.device).square().remainder(1009).sin().view(t.shape[1:])
        return scale(norm(y).detach() / math.sqrt(values.numel()), values.to(t.dtype).expand_as(t))

    return blockwise(fill, y)
