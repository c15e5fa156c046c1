"""Balls of vector norms. A radius is a weight: a number or one for each sample, and never negative."""

from typing import Any, ClassVar, Self

from torch import Tensor

from ...spaces import Scalar, root
from ..coefficients import ClosedForm, Dims, fit_dims, spread
from .projections import clip_modulus, group_factor, l1_ball_factor, squared_modulus
from .sets import ConvexSet


class _Ball(ClosedForm, ConvexSet):
    radius: Any
    _dims: tuple[int, ...]

    def __init__(self, radius: Scalar = 1.0, *, dim: Dims = None) -> None:
        super().__init__()
        self._hold_weights(radius=radius)
        self.dim = dim

    def _fit(self, x: Tensor) -> dict[str, Any]:
        return {**self._fit_weights(x, "radius"), "_dims": fit_dims(self.dim, x, type(self).__name__)}


class _CenteredBall(_Ball):
    center: Any
    _added_data: ClassVar[dict[str, Any]] = {"center": None}

    def __init__(self, radius: Scalar = 1.0, *, center: Scalar | None = None, dim: Dims = None) -> None:
        super().__init__(radius, dim=dim)
        self._hold_data(center=center)

    def _fit(self, x: Tensor) -> dict[str, Any]:
        return super()._fit(x) | self._fit_data(x, "center")

    def project(self, x: Tensor) -> Tensor:
        op = self._for(x)
        offset = x if op.center is None else x - op.center
        offset = offset * self._factor(offset, spread(op.radius, x), op._dims)
        return offset if op.center is None else op.center + offset

    def _factor(self, offset: Tensor, radius: Any, dims: tuple[int, ...]) -> Tensor:
        """What the projection multiplies each entry of the offset from the center by."""
        raise NotImplementedError


class L1Ball(_CenteredBall):
    """The set ``‖x − center‖₁ ≤ radius``.

    Args:
        radius: A number, or one for each sample.
        center: A tensor that broadcasts against the input.
        dim: Take the norm along these dimensions, for one ball at each other position. By default, the whole sample.
    """

    def _factor(self, offset: Tensor, radius: Any, dims: tuple[int, ...]) -> Tensor:
        return l1_ball_factor(offset.abs(), radius, dims)


class L2Ball(_CenteredBall):
    """The set ``‖x − center‖₂ ≤ radius``.

    Args:
        radius: A number, or one for each sample.
        center: A tensor that broadcasts against the input.
        dim: Take the norm along these dimensions, for one ball at each other position. By default, the whole sample.
    """

    def _factor(self, offset: Tensor, radius: Any, dims: tuple[int, ...]) -> Tensor:
        return group_factor(offset, radius, dims)


class GroupL2Ball(_Ball):
    """The set ``Σ‖group‖₂ ≤ radius``. For a bound on each group's own norm, give `L2Ball` a ``dim``.

    Args:
        radius: A number, or one for each sample.
        dim: The dimension, or dimensions, along which entries form a group.
    """

    def __init__(self, radius: Scalar = 1.0, dim: Dims = 1) -> None:
        super().__init__(radius, dim=dim)

    def project(self, x: Tensor) -> Tensor:
        op = self._for(x)
        sizes = root(squared_modulus(x).sum(op._dims, keepdim=True))
        return x * l1_ball_factor(sizes, spread(op.radius, x), tuple(range(1, x.ndim)))


class LinfBall(ClosedForm, ConvexSet):
    """The set ``|xᵢ| ≤ radius`` for every entry.

    Args:
        radius: A number, one for each sample, or a tensor with as many dimensions as the input, for each entry.
    """

    radius: Any

    def __init__(self, radius: Scalar = 1.0) -> None:
        super().__init__()
        self._hold_weights(radius=radius)

    def _fit(self, x: Tensor) -> dict[str, Any]:
        return self._fit_weights(x, "radius", entrywise=True)

    def project(self, x: Tensor) -> Tensor:
        return clip_modulus(x, spread(self._for(x).radius, x))

    def with_entry_steps(self, steps: Tensor) -> Self:
        return self
