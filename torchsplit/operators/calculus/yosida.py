"""The Yosida approximation."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from ...checks import require
from ...spaces import Scalar, Vector, add_scaled, as_scalar, reciprocal, scale
from ..base import MonotoneOperator, cocoercivity_of
from ..requirements import resolvable


class Yosida(MonotoneOperator):
    """``(A⁻¹ + ρ Id)⁻¹ = (Id − J_ρA)/ρ``: single-valued, ρ-cocoercive, and with the zeros of ``A``.

    If ``A = ∂f``, it is the gradient of the Moreau envelope of ``f``. Its resolvent at γ takes one of ``A`` at
    ``γ + ρ``.

    Args:
        operator: ``A``, with a resolvent.
        index: ``ρ > 0``. A parameter is used by its absolute value, and as at least 1e-6, so that it stays valid.
    """

    index: Any
    _at_index: tuple[MonotoneOperator, ...] = ()
    _at_step: tuple[Any, ...] = (None,)

    def __init__(self, operator: MonotoneOperator, index: Scalar = 1.0) -> None:
        super().__init__()
        self.operator = resolvable(operator, "Yosida")
        self.depends_on_step = operator.depends_on_step
        require((index > 0) & (index < torch.inf), "The index of Yosida must be positive and finite.")
        self.hold("index", index)

    @property
    def _rho(self) -> Scalar:
        return self.index.abs().clamp_min(1e-6) if isinstance(self.index, nn.Parameter) else self.index

    def forward(self, x: Vector) -> Vector:
        A, rho = self._at_index[0] if self._at_index else self.operator, self._rho
        return scale(1 / rho, x - A.resolvent(x, rho))

    def resolvent(self, x: Vector, gamma: Scalar) -> Vector:
        A, total = self._at_step[1:] if gamma is self._at_step[0] else (self.operator, gamma + self._rho)
        return add_scaled(x, gamma / total, A.resolvent(x, total) - x)

    def prepare(self, x: Vector) -> Self:
        A, rho = self.operator.prepare(x), as_scalar(self._rho, x)
        return self.replace(operator=A, index=rho, _at_index=(A.factor(rho),))

    def factor(self, gamma: Tensor) -> Self:
        total = gamma + self._rho
        return self.replace(_at_step=(gamma, self.operator.factor(total), total))

    @property
    def is_subdifferential(self) -> bool:
        return self.operator.is_subdifferential

    @property
    def cocoercivity(self) -> Scalar:
        alpha = cocoercivity_of(self.operator)
        return self._rho if alpha is None else self._rho + alpha

    @property
    def lipschitz(self) -> Scalar:
        return reciprocal(self.cocoercivity)

    @property
    def strong_monotonicity(self) -> Scalar | None:
        mu = self.operator.strong_monotonicity
        # A⁻¹ is μ-cocoercive and ρ Id is 1/ρ-cocoercive, and the reciprocals of such constants add.
        return None if mu is None else reciprocal(reciprocal(mu) + self._rho)

    def resolves_parts(self, resolved: bool) -> bool:
        return True
