"""The contract of a linear map."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias

from torch import Tensor

from ..component import Component, Cost
from ..spaces import Scalar, Vector, scale
from .dense import identity_like, times
from .factored import SparseForm

Solver: TypeAlias = Callable[[Vector], Vector]
"""``v ↦ (Id + γL*L)⁻¹v``, for one γ."""


class LinearOperator(Component):
    """A bounded linear map that acts on each sample of a batch.

    A subclass gives `forward`, its exact `adjoint`, and a `norm_bound`. The other methods are optional shortcuts.
    Maps combine as matrices do: ``L @ K``, ``c * L``, ``L + K``, ``L - K`` and ``L.H``.

    Attributes:
        is_isometry: whether ``L*L = Id``.
        is_coisometry: whether ``LL* = Id``.
    """

    if TYPE_CHECKING:  # Read-only here, so that a subclass may use a property.

        @property
        def is_isometry(self) -> bool: ...
        @property
        def is_coisometry(self) -> bool: ...
    else:
        is_isometry = is_coisometry = False

    evaluation_cost = Cost.MEDIUM

    def forward(self, x: Vector) -> Vector:
        """``Lx``."""
        raise NotImplementedError(f"{type(self).__name__} does not define forward().")

    def adjoint(self, y: Vector) -> Vector:
        """``L*y``, exact to rounding and differentiable."""
        raise NotImplementedError(f"{type(self).__name__} does not define adjoint().")

    def norm_bound(self) -> Scalar:
        """An upper bound on ``‖L‖`` (not its square) that holds for every input size.

        The map that `prepare` returns may give a tighter one, for inputs of that size.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define norm_bound().")

    def lower_bound(self) -> Scalar:
        """A number ``m ≥ 0`` with ``‖Lx‖ ≥ m‖x‖`` for every ``x``."""
        return 1.0 if self.is_isometry else 0.0

    def normal(self, x: Vector) -> Vector:
        """``L*Lx``."""
        return x if self.is_isometry else self.adjoint(self(x))

    def normal_solver(self, gamma: Scalar, like: Vector) -> Solver | None:
        """The exact ``(Id + γL*L)⁻¹`` for inputs like ``like``, or ``None`` where there is no closed form.

        Any factorisation is done here, once. The result is differentiable in its input, in γ and in the map.
        """
        if self.is_isometry:
            shrink = 1 / (1 + gamma)
            return lambda v: scale(shrink, v)
        if self.is_coisometry:  # L*L is a projection.
            share = gamma / (1 + gamma)
            return lambda v: v - scale(share, self.normal(v))
        return None

    def normal_slope(self) -> Scalar | None:
        """``c``, if ``L*L = c·Id``."""
        return 1.0 if self.is_isometry else None

    def as_matrix(self, like: Tensor) -> Any:
        """``L`` along the last axis in double precision, if it is known as a dense tensor or a SciPy sparse matrix."""
        return None

    def stacked_maps(self) -> list[LinearOperator] | None:
        """The maps whose images are the blocks of this one's."""
        return None

    def sparse_normal(self, like: Tensor) -> SparseForm | None:
        """``L*L``, if it is known as a sparse matrix."""
        size, slope = like.shape[-1], self.normal_slope()
        if slope is not None:
            return SparseForm.of(size, 1.0).times(slope)
        M = self.as_matrix(like)
        return None if M is None or isinstance(M, Tensor) else SparseForm.of(size, root=M)

    def dense_normal(self, like: Tensor) -> Tensor | None:
        """``L*L`` as a double-precision matrix along the last axis, if it is known as one."""
        slope = self.normal_slope()
        return None if slope is None else times(slope, identity_like(like))

    @property
    def H(self) -> LinearOperator:
        """The adjoint ``L*`` as a map of its own."""
        from .algebra import Adjoint

        return Adjoint(self)

    def __matmul__(self, other: LinearOperator) -> LinearOperator:
        from .algebra import Composition

        if not isinstance(other, LinearOperator):
            raise TypeError(f"L @ K composes two linear maps, but K is a {type(other).__name__}. Apply L with L(x).")
        return Composition(self, other)

    def __mul__(self, factor: Any) -> LinearOperator:
        from .algebra import Scaled

        if not isinstance(factor, Real | Tensor):
            raise TypeError(f"c * L takes a real number or tensor, not {type(factor).__name__}. Compose with L @ K.")
        return Scaled(factor if isinstance(factor, Tensor) else float(factor), self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> LinearOperator:
        if isinstance(divisor, Tensor) and divisor.requires_grad:
            raise TypeError("L / c would not follow c as it trains. Learn the factor of c * L instead.")
        return self * (1 / divisor)

    def __neg__(self) -> LinearOperator:
        return self * -1.0

    def __add__(self, other: LinearOperator) -> LinearOperator:
        from .algebra import Sum

        return Sum(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __sub__(self, other: LinearOperator) -> LinearOperator:
        return self + -other if isinstance(other, LinearOperator) else NotImplemented


class Identity(LinearOperator):
    """``x ↦ x``."""

    is_isometry = is_coisometry = True
    evaluation_cost = Cost.LIGHT

    def forward(self, x: Vector) -> Vector:
        return x

    def adjoint(self, y: Vector) -> Vector:
        return y

    def norm_bound(self) -> Scalar:
        return 1.0

    def as_matrix(self, like: Tensor) -> Any:
        from scipy.sparse import identity

        return identity(like.shape[-1], format="csr")
