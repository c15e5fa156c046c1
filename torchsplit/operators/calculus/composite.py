"""A single-valued operator pulled back through a linear map."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from ...linear.base import LinearOperator
from ...precision import full_precision
from ...spaces import Scalar, Vector, blockwise, leaves, reciprocal
from ..base import MonotoneOperator, cocoercivity_of, lipschitz_of
from ..inner.iterated import Explicit, check_tolerance
from ..requirements import linear, single_valued


class Composite(Explicit):
    """``L* B L`` for a single-valued ``B``: ``β‖L‖²``-Lipschitz and ``α/‖L‖²``-cocoercive if ``B`` is β and α.

    It is meant as a ``C`` or a ``Q``. Its resolvent takes an inner iteration, which is longer for a larger step.

    Args:
        B: a single-valued operator.
        L: a linear map.
        tolerance: the relative error allowed in the resolvent; by default, rounding error.
    """

    def __init__(self, B: MonotoneOperator, L: LinearOperator, *, tolerance: float | None = None) -> None:
        super().__init__()
        self.B = single_valued(B, "Composite", "Use ChambollePock(B=..., L=...), or smooth it with Yosida.")
        self.L = linear(L, "Composite")
        self.tolerance = check_tolerance(tolerance)

    def forward(self, x: Vector) -> Vector:
        device = leaves(x)[0].device
        if device.type == "meta" or not torch.is_autocast_enabled(device.type):
            return self.L.adjoint(self.B(self.L(x)))
        with full_precision(device):
            return self(blockwise(lambda t: t.to(torch.promote_types(t.dtype, torch.float32)), x))

    def prepare(self, x: Vector) -> Self:
        L = self.L.prepare(x)
        return self.replace(B=self.B.prepare(L(x)), L=L)

    @property
    def is_subdifferential(self) -> bool:
        return self.B.is_subdifferential

    @property
    def cocoercivity(self) -> Scalar | None:
        alpha = cocoercivity_of(self.B)
        return None if alpha is None else reciprocal(reciprocal(alpha) * self.L.norm_bound() ** 2)

    @property
    def lipschitz(self) -> Scalar | None:
        beta = lipschitz_of(self.B)
        return None if beta is None else beta * self.L.norm_bound() ** 2

    def function_value(self, x: Vector) -> Tensor | None:
        return self.B.function_value(self.L(x))

    def term_size(self, x: Vector) -> Tensor:
        return self.L.norm_bound() * self.B.term_size(self.L(x)) + super().term_size(x)

    def linear_part(self) -> Callable[[Vector], Vector] | None:
        part = self.B.linear_part()
        return None if part is None else lambda x: self.L.adjoint(part(self.L(x)))

    @property
    def as_composition(self) -> tuple[MonotoneOperator, LinearOperator]:
        return self.B, self.L
