"""Resolvent compositions and averages: ways to combine resolvents that give a resolvent again."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from ...checks import require
from ...linear.base import LinearOperator
from ...linear.bounds import widened
from ...spaces import Scalar, Vector, add_scaled, as_scalar, reciprocal, scale
from ..base import MonotoneOperator, cocoercivity_of
from ..inner.iterated import OneStep, check_tolerance
from ..requirements import linear, resolvable


class _Composition(OneStep):
    _one: Scalar = 1.0
    _gain: Scalar | None = None

    def __init__(self, B: MonotoneOperator, L: LinearOperator, *, tolerance: float | None = None) -> None:
        super().__init__()
        self.B, self.L = resolvable(B, type(self).__name__), linear(L, type(self).__name__)
        self.tolerance = check_tolerance(tolerance)

    def _shrink(self) -> Scalar:
        if self._gain is not None:
            return self._gain
        bound = self.L.norm_bound()
        return 1 / (bound.clamp_min(1) if isinstance(bound, Tensor) else max(bound, 1))

    def _improved(self, constant: Scalar | None) -> Scalar | None:
        """An operator is c-strongly monotone just when its resolvent is (1 + c)-cocoercive; ``L`` scales that."""
        if constant is None:
            return None
        gain = reciprocal(reciprocal(1 + constant) * (self._shrink() * self.L.norm_bound()) ** 2) - 1
        return gain.clamp_min(0) if isinstance(gain, Tensor) else max(gain, 0.0)

    def prepare(self, x: Vector) -> Self:
        L, one = self.L.prepare(x), as_scalar(1.0, x)
        twin = self.replace(B=self.B.prepare(L(x)).factor(one), L=L, _one=one)
        return twin.replace(_gain=as_scalar(twin._shrink(), x))

    @property
    def is_subdifferential(self) -> bool:
        return self.B.is_subdifferential


class ResolventComposition(_Composition):
    """The operator whose resolvent at step 1 is ``L* J_B L`` (Combettes 2024, Examples 2.31 and 2.40).

    That is firmly nonexpansive when ``‖L‖ ≤ 1``, so an ``L`` whose norm bound exceeds 1 is divided by it at each call.

    Args:
        B: an operator with a resolvent.
        L: a linear map into the space of ``B``.
        tolerance: the relative error allowed at other steps; by default, rounding error.
    """

    def reflect(self, x: Vector) -> Vector:
        shrink = self._shrink()
        return add_scaled(-x, 2 * shrink, self.L.adjoint(self.B.resolvent(scale(shrink, self.L(x)), self._one)))

    @property
    def strong_monotonicity(self) -> Scalar | None:
        return self._improved(self.B.strong_monotonicity)


class ResolventCocomposition(_Composition):
    """The operator whose resolvent at step 1 is ``Id − L*L + L* J_B L`` (Combettes 2024, Examples 2.31 and 2.40).

    Its zeros include those of ``B L``. An ``L`` whose norm bound exceeds 1 is divided by it at each call.

    Args:
        B: an operator with a resolvent.
        L: a linear map into the space of ``B``.
        tolerance: the relative error allowed at other steps; by default, rounding error.
    """

    def reflect(self, x: Vector) -> Vector:
        shrink = self._shrink()
        y = scale(shrink, self.L(x))
        return add_scaled(x, 2 * shrink, self.L.adjoint(self.B.resolvent(y, self._one) - y))

    @property
    def cocoercivity(self) -> Scalar | None:
        return self._improved(cocoercivity_of(self.B))


class ResolventAverage(OneStep):
    """The operator whose resolvent at step 1 is ``Σ ωₖ J_Aₖ`` (Combettes 2024, Example 2.32).

    It is strongly monotone, or cocoercive, as soon as one of its terms is.

    Args:
        operators: the ``Aₖ``, each with a resolvent.
        weights: one positive number each, equal by default. They are divided by their sum. A parameter is used by its
            absolute value, so that it stays valid.
        tolerance: the relative error allowed at other steps; by default, rounding error.
    """

    weights: Any
    _one: Scalar = 1.0
    _shares: tuple[Scalar, ...] = ()

    def __init__(
        self,
        operators: Sequence[MonotoneOperator],
        weights: Sequence[float] | Tensor | None = None,
        *,
        tolerance: float | None = None,
    ) -> None:
        super().__init__()
        if isinstance(operators, MonotoneOperator) or len(operators) == 0:
            raise TypeError("ResolventAverage takes a non-empty list of MonotoneOperator.")
        self.operators: Any = nn.ModuleList([resolvable(A, "ResolventAverage") for A in operators])
        weights = [1.0] * len(operators) if weights is None else weights
        values = torch.as_tensor(weights)
        if values.shape != (len(operators),):
            raise ValueError(f"{len(operators)} operators need as many weights, not shape {tuple(values.shape)}.")
        require((values > 0) & values.isfinite(), "The weights of ResolventAverage must be positive and finite.")
        self.hold("weights", weights if isinstance(weights, Tensor) else tuple(weights))
        self.tolerance = check_tolerance(tolerance)

    def _omega(self) -> tuple[Scalar, ...]:
        if self._shares:
            return self._shares
        if not isinstance(self.weights, Tensor):
            return tuple(weight / sum(self.weights) for weight in self.weights)
        # In double precision, so that the shares add up to 1 whatever the precision of the input.
        weights = widened(self.weights).abs() + 1e-30
        return tuple(weight / weights.sum() for weight in weights.unbind())

    def _mean(self, constants: list[Scalar | None]) -> Scalar | None:
        """The ``Jₖ`` are (1 + cₖ)-cocoercive, and the reciprocals of such constants average."""
        if all(c is None for c in constants):
            return None
        shares = [0.0 if c is None else reciprocal(1 + reciprocal(c)) for c in constants]
        mean = sum(omega * share for omega, share in zip(self._omega(), shares, strict=True))
        rest = 1 - mean
        return mean * reciprocal(rest.clamp_min(0) if isinstance(rest, Tensor) else max(rest, 0.0))

    def reflect(self, x: Vector) -> Vector:
        total = -x
        for omega, A in zip(self._omega(), self.operators, strict=True):
            total = add_scaled(total, 2 * omega, A.resolvent(x, self._one))
        return total

    def prepare(self, x: Vector) -> Self:
        one = as_scalar(1.0, x)
        operators = nn.ModuleList([A.prepare(x).factor(one) for A in self.operators])
        return self.replace(operators=operators, _one=one, _shares=tuple(as_scalar(w, x) for w in self._omega()))

    @property
    def is_subdifferential(self) -> bool:
        return all(A.is_subdifferential for A in self.operators)

    @property
    def strong_monotonicity(self) -> Scalar | None:
        return self._mean([A.strong_monotonicity for A in self.operators])

    @property
    def cocoercivity(self) -> Scalar | None:
        return self._mean([cocoercivity_of(A) for A in self.operators])
