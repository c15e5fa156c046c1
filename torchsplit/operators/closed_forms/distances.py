"""The distance to a convex set, and its square: soft forms of a constraint."""

from typing import Any, Self

from torch import Tensor

from ...spaces import Scalar, Vector, add_scaled, inner, reciprocal, scale
from ..base import MonotoneOperator
from ..coefficients import checked_weight, fit_weight, magnitude
from .projections import ball_factor
from .sets import ConvexSet


class _ToSet(MonotoneOperator):
    weight: Any
    is_subdifferential = True
    _fitted = False

    def __init__(self, target: ConvexSet, weight: Scalar = 1.0) -> None:
        super().__init__()
        name = type(self).__name__
        if not isinstance(target, ConvexSet):
            raise TypeError(f"{name} takes a ConvexSet, such as Box or L2Ball, not {type(target).__name__}.")
        self.target = target
        self.hold("weight", checked_weight(weight, f"{name}'s weight"))

    def prepare(self, x: Vector) -> Self:
        weight = fit_weight(self.weight, x, f"{type(self).__name__}'s weight")
        return self.replace(target=self.target.prepare(x), weight=weight, _fitted=True)

    def _parts(self, x: Vector) -> tuple[Vector, Tensor]:
        op = self if self._fitted else self.prepare(x)
        return x - op.target.project(x), op.weight


class Distance(_ToSet):
    """The subdifferential of ``weight`` times the distance to the set ``target``.

    Args:
        target: A `ConvexSet`.
        weight: A number, or one for each sample, at least 0.
    """

    has_full_domain = True

    def resolvent(self, x: Vector, gamma: Scalar) -> Vector:
        excess, weight = self._parts(x)
        return add_scaled(x, -ball_factor(inner(excess, excess), gamma * weight), excess)


class SquaredDistance(_ToSet):
    """The gradient of ``weight/2`` times the squared distance to the set ``target``.

    Args:
        target: A `ConvexSet`.
        weight: A number, or one for each sample, at least 0.
    """

    def forward(self, x: Vector) -> Vector:
        excess, weight = self._parts(x)
        return scale(weight, excess)

    def resolvent(self, x: Vector, gamma: Scalar) -> Vector:
        excess, weight = self._parts(x)
        step = gamma * weight
        return add_scaled(x, -step / (1 + step), excess)

    @property
    def lipschitz(self) -> Scalar:
        return magnitude(self.weight)

    @property
    def cocoercivity(self) -> Scalar:
        return reciprocal(self.lipschitz)
