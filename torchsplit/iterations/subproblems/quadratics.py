"""The quadratic term that a linear constraint adds to a subproblem."""

from collections.abc import Callable

from torch import Tensor

from ...linear.base import LinearOperator
from ...linear.dense import identity_like
from ...linear.factored import SparseForm
from ...operators.base import MonotoneOperator
from ...spaces import Scalar, Vector, add_scaled, scale


class Gram(MonotoneOperator):
    """``L*L + shift·Id``, for a prepared ``L``."""

    is_subdifferential = True

    def __init__(self, L: LinearOperator, shift: float = 0.0) -> None:
        super().__init__()
        self.L, self.shift = L, shift

    def forward(self, x: Vector) -> Vector:
        return add_scaled(self.L.normal(x), self.shift, x)

    @property
    def slope(self) -> Scalar | None:
        square = self.L.normal_slope()
        return None if square is None else square + self.shift

    @property
    def lipschitz(self) -> Scalar:
        return self.L.norm_bound() ** 2 + self.shift

    @property
    def strong_monotonicity(self) -> Scalar:
        return self.L.lower_bound() ** 2 + self.shift

    def linear_part(self) -> Callable[[Vector], Vector]:
        return self.forward

    def dense_part(self, like: Tensor) -> Tensor | None:
        gram = self.L.dense_normal(like)
        return None if gram is None else gram + self.shift * identity_like(like)

    def shifted_solver(self, shift: Tensor, like: Vector) -> Callable[[Vector], Vector] | None:
        index = 1 / (self.shift + shift)
        solver = self.L.normal_solver(index, like)
        return None if solver is None else lambda u: solver(scale(index, u))

    def sparse_part(self, like: Tensor) -> SparseForm | None:
        form = self.L.sparse_normal(like)
        return form and form.plus(SparseForm.of(like.shape[-1], self.shift))
