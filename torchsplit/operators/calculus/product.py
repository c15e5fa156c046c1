"""The product of monotone operators."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from ...linear.dense import total
from ...spaces import Blocks, Scalar, Vector
from ..base import MonotoneOperator, cocoercivity_of, lipschitz_of


class Product(MonotoneOperator):
    """``(x₁, …, xₚ) ↦ A₁x₁ × … × Aₚxₚ``. Each constant is the worst among the factors'.

    Args:
        operators: One operator for each block.
    """

    def __init__(self, operators: Sequence[MonotoneOperator]) -> None:
        super().__init__()
        if len(operators) == 0 or not all(isinstance(A, MonotoneOperator) for A in operators):
            raise TypeError("Product takes a non-empty list of MonotoneOperator.")
        self.operators: Any = nn.ModuleList(operators)

    def _pairs(self, x: Vector) -> list[tuple[Any, Vector]]:
        if isinstance(x, Tensor) or len(x) != len(self.operators):
            found = "one tensor" if isinstance(x, Tensor) else f"a list of {len(x)}"
            raise ValueError(f"A product of {len(self.operators)} operators needs as many tensors, but got {found}.")
        return list(zip(self.operators, x, strict=True))

    def forward(self, x: Vector) -> Vector:
        return Blocks([A(block) for A, block in self._pairs(x)])

    def resolvent(self, x: Vector, gamma: Scalar) -> Vector:
        return Blocks([A.resolvent(block, gamma) for A, block in self._pairs(x)])

    def inverse_resolvent(self, x: Vector, gamma: Scalar) -> Vector:
        return Blocks([A.inverse_resolvent(block, gamma) for A, block in self._pairs(x)])

    def inverse(self) -> Self:
        return self.replace(operators=nn.ModuleList([A.inverse() for A in self.operators]))

    def prepare(self, x: Vector) -> Self:
        return self.replace(operators=nn.ModuleList([A.prepare(block) for A, block in self._pairs(x)]))

    def factor(self, gamma: Tensor) -> Self:
        return self.replace(operators=nn.ModuleList([A.factor(gamma) for A in self.operators]))

    @property
    def has_forward(self) -> bool:
        return all(A.has_forward for A in self.operators)

    @property
    def has_resolvent(self) -> bool:
        return all(A.has_resolvent for A in self.operators)

    @property
    def is_subdifferential(self) -> bool:
        return all(A.is_subdifferential for A in self.operators)

    @property
    def cocoercivity(self) -> Scalar | None:
        return _worst([cocoercivity_of(A) for A in self.operators], min, torch.clamp_max)

    @property
    def lipschitz(self) -> Scalar | None:
        return _worst([lipschitz_of(A) for A in self.operators], max, torch.clamp_min)

    @property
    def strong_monotonicity(self) -> Scalar | None:
        return _worst([A.strong_monotonicity for A in self.operators], min, torch.clamp_max)

    @property
    def has_full_domain(self) -> bool:
        return all(part.has_full_domain for part in self.operators)

    def function_value(self, x: Vector) -> Tensor | None:
        return total([A.function_value(block) for A, block in self._pairs(x)])

    @property
    def block_operators(self) -> list[MonotoneOperator]:
        return list(self.operators)


def _worst(constants: list[Any], pick: Callable[..., float], clamp: Callable[..., Tensor]) -> Scalar | None:
    if any(constant is None for constant in constants):
        return None
    worst = constants[0]
    for constant in constants[1:]:
        if isinstance(worst, Tensor):
            worst = clamp(worst, constant)
        else:
            worst = clamp(constant, worst) if isinstance(constant, Tensor) else pick(worst, constant)
    return worst
