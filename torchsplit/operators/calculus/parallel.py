"""The parallel sum and the parallel composition."""

from typing import Any, Self

from torch import Tensor

from ...linear.base import LinearOperator
from ...spaces import Scalar, Vector, add_scaled, reciprocal, scale, zeros_like
from ..base import MonotoneOperator, cocoercivity_of
from ..inner.contraction import frozen
from ..inner.iterated import InnerPlan, Iterated, check_tolerance, factored
from ..requirements import linear, resolvable


class ParallelSum(Iterated):
    """``A □ B = (A⁻¹ + B⁻¹)⁻¹`` (Combettes 2024, Lemma 2.29); for subdifferentials, that of an infimal convolution.

    One of the two must be μ-strongly monotone. That makes the sum maximal, and the resolvent the limit of a
    Douglas–Rachford iteration of rate ``1/(1 + √(γμ))``. The methods that take a ``D`` need no inner iteration.

    Args:
        A: an operator with a resolvent.
        B: another.
        tolerance: the relative error allowed in the resolvent; by default, rounding error.
    """

    def __init__(self, A: MonotoneOperator, B: MonotoneOperator, *, tolerance: float | None = None) -> None:
        super().__init__()
        A, B = resolvable(A, "ParallelSum"), resolvable(B, "ParallelSum")
        if not (_is_strong(A) or _is_strong(B)):
            raise ValueError(
                f"ParallelSum needs one strongly monotone operator, and neither {type(A).__name__} nor "
                f"{type(B).__name__} is. Solve for both parts of x = u + v instead, with a Product."
            )
        if A.depends_on_step or B.depends_on_step:
            raise ValueError("ParallelSum cannot take an operator that depends on the step, such as PlugAndPlay.")
        self.A, self.B = (A, B) if _is_strong(B) else (B, A)
        self.tolerance = check_tolerance(tolerance)

    def plan(self, gamma: Scalar) -> InnerPlan:
        # The resolvent is x − γv, where 0 ∈ (A⁻¹v + γv − x) + B⁻¹v: a γ-strongly monotone and a μ-cocoercive term.
        # At the step s, the product of their reflectors is minus an averaged map, which this relaxation contracts.
        mu: Any = self.B.strong_monotonicity
        s = frozen((mu / gamma) ** 0.5)
        t = frozen(s * gamma)
        shrunk = s / (1 + s * gamma)
        values = (
            gamma,
            s,
            shrunk,
            (t + 2) / (t + 1),
            factored(self.A.inverse(), shrunk),
            factored(self.B.inverse(), s),
        )
        return InnerPlan(1 / (1 + t), 1.0, values)

    def begin(self, x: Vector, *values: Any) -> Vector:
        return zeros_like(x)

    def advance(self, state: Vector, x: Vector, *values: Any) -> Vector:
        _, s, shrunk, relaxation, A, B = values
        v = B.resolvent(state, s)
        w = A.resolvent(scale(shrunk, add_scaled(x, 1 / s, 2 * v - state)), shrunk)
        return add_scaled(state, relaxation, w - v)

    def finish(self, state: Vector, x: Vector, *values: Any) -> Vector:
        gamma, s, *_, B = values
        return add_scaled(x, -gamma, B.resolvent(state, s))

    def prepare(self, x: Vector) -> Self:
        return self.replace(A=self.A.prepare(x), B=self.B.prepare(x))

    @property
    def is_subdifferential(self) -> bool:
        return self.A.is_subdifferential and self.B.is_subdifferential

    @property
    def cocoercivity(self) -> Scalar | None:
        known = [alpha for alpha in (cocoercivity_of(self.A), cocoercivity_of(self.B)) if alpha is not None]
        return sum(known[1:], known[0]) if known else None

    @property
    def strong_monotonicity(self) -> Scalar | None:
        a, b = self.A.strong_monotonicity, self.B.strong_monotonicity
        return None if a is None or b is None else reciprocal(reciprocal(a) + reciprocal(b))


class ParallelComposition(Iterated):
    """``L ▷ A = (L A⁻¹ L*)⁻¹`` (Combettes 2024, Lemma 2.30); for ``A = ∂f``, that of ``y ↦ min{f(x) : Lx = y}``.

    ``A`` must be μ-strongly monotone. Then ``L ▷ A`` is ``μ/‖L‖²``-strongly monotone, and its resolvent is the limit
    of a forward-backward iteration of rate ``1/(1 + 2γμ/‖L‖²)``.

    Args:
        A: a strongly monotone operator with a resolvent.
        L: a linear map from the space of ``A``.
        tolerance: the relative error allowed in the resolvent; by default, rounding error.
    """

    def __init__(self, A: MonotoneOperator, L: LinearOperator, *, tolerance: float | None = None) -> None:
        super().__init__()
        if not _is_strong(resolvable(A, "ParallelComposition")):
            raise ValueError(
                f"ParallelComposition needs a strongly monotone operator, and {type(A).__name__} is not one. "
                "Solve for x in Lx = y instead, with ChambollePock(A=..., B=..., L=...)."
            )
        self.A, self.L = A, linear(L, "ParallelComposition")
        self.tolerance = check_tolerance(tolerance)

    def plan(self, gamma: Scalar) -> InnerPlan:
        # The resolvent is Lz, where 0 ∈ Az + L*(Lz − x)/γ. Any larger bound serves too, which covers L = 0.
        mu: Any = self.A.strong_monotonicity
        s = frozen(2 * gamma / (self.L.norm_bound() ** 2 + 1e-6 * gamma * mu))
        return InnerPlan(1 / (1 + s * mu), 1.0, (s, s / gamma, factored(self.A, s)))

    def begin(self, x: Vector, *values: Any) -> Vector:
        return zeros_like(self.L.adjoint(x))

    def advance(self, state: Vector, x: Vector, *values: Any) -> Vector:
        s, weight, A = values
        return A.resolvent(add_scaled(state, weight, self.L.adjoint(x - self.L(state))), s)

    def finish(self, state: Vector, x: Vector, *values: Any) -> Vector:
        return self.L(state)

    def prepare(self, x: Vector) -> Self:
        z = self.L.adjoint(x)
        return self.replace(A=self.A.prepare(z), L=self.L.prepare(z))

    @property
    def is_subdifferential(self) -> bool:
        return self.A.is_subdifferential

    @property
    def strong_monotonicity(self) -> Scalar | None:
        mu = self.A.strong_monotonicity
        return None if mu is None else reciprocal(reciprocal(mu) * self.L.norm_bound() ** 2)


def _is_strong(A: MonotoneOperator) -> bool:
    mu = A.strong_monotonicity
    return bool((mu > 0).all()) if isinstance(mu, Tensor) else bool(mu)
