"""Spingarn's partial inverse of an operator."""

from typing import Self

from ...spaces import Scalar, Vector, as_scalar, reciprocal
from ..base import MonotoneOperator, cocoercivity_of
from ..inner.iterated import OneStep, check_tolerance
from ..requirements import resolvable


class PartialInverseOperator(OneStep):
    """``A_V``: the graph of ``A`` with the ``V⊥`` parts of ``x`` and ``x*`` exchanged (Combettes 2024, Example 2.33).

    ``z`` is a zero just when ``proj_V⊥ z ∈ A(proj_V z)``. At step 1 its reflector is that of ``V`` after that of ``A``
    (Example 2.38). Any other operator in place of ``V`` gives the Douglas–Rachford operator of Example 3.17.

    Args:
        A: an operator with a resolvent.
        V: the normal cone of a subspace, such as `Consensus` or an affine set through the origin.
        tolerance: the relative error allowed at other steps; by default, rounding error.
    """

    _one: Scalar = 1.0

    def __init__(self, A: MonotoneOperator, V: MonotoneOperator, *, tolerance: float | None = None) -> None:
        super().__init__()
        self.A, self.V = resolvable(A, "PartialInverseOperator"), resolvable(V, "PartialInverseOperator")
        self.tolerance = check_tolerance(tolerance)

    def reflect(self, x: Vector) -> Vector:
        y = 2 * self.A.resolvent(x, self._one) - x
        return 2 * self.V.resolvent(y, self._one) - y

    def prepare(self, x: Vector) -> Self:
        one = as_scalar(1.0, x)
        return self.replace(A=self.A.prepare(x).factor(one), V=self.V.prepare(x).factor(one), _one=one)

    @property
    def strong_monotonicity(self) -> Scalar | None:
        # On the graph of A, ⟨x, x*⟩ ≥ c(‖x‖² + ‖x*‖²) for differences, and the exchange changes neither side.
        mu, alpha = self.A.strong_monotonicity, cocoercivity_of(self.A)
        return None if mu is None or alpha is None else reciprocal(reciprocal(mu) + reciprocal(alpha))

    @property
    def cocoercivity(self) -> Scalar | None:
        return self.strong_monotonicity
