"""A monotone operator with its graph translated."""

from typing import Any, Self

from torch import Tensor

from ...spaces import Scalar, Vector, add_scaled, blockwise, inner, leaves
from ..base import MonotoneOperator, Transformed, cocoercivity_of, lipschitz_of
from ..coefficients import checked_data, fit_data
from ..requirements import monotone


class Shifted(Transformed):
    """``x ↦ A(x − z) + r``, which has the constants of ``A`` and the resolvent ``z + J(x − z − γr)``.

    If ``A = ∂f``, it is the subdifferential of ``f(x − z) + ⟨r, x⟩``.

    Args:
        operator: ``A``.
        center: ``z``, a number, tensor or parameter that broadcasts to the input (to each block, in a product space).
        offset: ``r``, likewise.
    """

    center: Any
    offset: Any

    def __init__(
        self, operator: MonotoneOperator, *, center: float | Tensor = 0.0, offset: float | Tensor = 0.0
    ) -> None:
        super().__init__()
        self.operator = monotone(operator, "Shifted")
        self.depends_on_step = operator.depends_on_step
        self.hold("center", checked_data(center, "Shifted's center"))
        self.hold("offset", checked_data(offset, "Shifted's offset"))

    def _vectors(self, x: Vector) -> tuple[Vector, Vector]:
        z = blockwise(lambda t: fit_data(self.center, t, "Shifted's center").expand_as(t), x)
        return z, blockwise(lambda t: fit_data(self.offset, t, "Shifted's offset").expand_as(t), x)

    def forward(self, x: Vector) -> Vector:
        z, r = self._vectors(x)
        return self.operator(x - z) + r

    def resolvent(self, x: Vector, gamma: Scalar) -> Vector:
        z, r = self._vectors(x)
        return z + self.operator.resolvent(add_scaled(x - z, -gamma, r), gamma)

    def inverse_resolvent(self, x: Vector, gamma: Scalar) -> Vector:
        z, r = self._vectors(x)
        return r + self.operator.inverse_resolvent(add_scaled(x - r, -gamma, z), gamma)

    def function_value(self, x: Vector) -> Tensor | None:
        z, r = self._vectors(x)
        value = self.operator.function_value(x - z)
        return None if value is None else value + inner(r, x)

    def inverse(self) -> Self:
        return self.replace(operator=self.operator.inverse(), center=self.offset, offset=self.center)

    def prepare(self, x: Vector) -> Self:
        like = leaves(x)[0]
        z, r = fit_data(self.center, like, "Shifted's center"), fit_data(self.offset, like, "Shifted's offset")
        return self.replace(operator=self.operator.prepare(x), center=z, offset=r)

    def factor(self, gamma: Tensor) -> Self:
        return self.replace(operator=self.operator.factor(gamma))

    @property
    def natural_step(self) -> Scalar | None:
        return self.operator.natural_step

    @property
    def cocoercivity(self) -> Scalar | None:
        return cocoercivity_of(self.operator)

    @property
    def lipschitz(self) -> Scalar | None:
        return lipschitz_of(self.operator)

    @property
    def strong_monotonicity(self) -> Scalar | None:
        return self.operator.strong_monotonicity

    @property
    def has_full_domain(self) -> bool:
        return self.operator.has_full_domain
