"""A program as the pieces that a verdict works on."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...operators.base import MonotoneOperator
from ..verdicts.pieces import Piece, is_set
from .program import Program, Rows
from .scaling import pooled
from .systems import Dense


class Cost:
    """``x ↦ Px + q``."""

    as_measurement, is_subdifferential = None, True

    def __init__(self, matrices: Dense, q: Tensor) -> None:
        self.matrices, self.q = matrices, q

    def __call__(self, x: Tensor) -> Tensor:
        return self.matrices.curve(x) + self.q

    def function_value(self, x: Tensor) -> Tensor:
        """``½xᵀPx + qᵀx``."""
        return (x * (self.matrices.curve(x) / 2 + self.q)).sum(1)

    def linear_part(self) -> Callable[[Tensor], Tensor]:
        """``x ↦ Px``."""
        return self.matrices.curve


class Map:
    """``A``, or the rows of one block, which has so many rows before and after it."""

    def __init__(self, matrices: Dense, shape: Any = None, before: int = 0, after: int = 0) -> None:
        self.matrices, self.shape, self.margins = matrices, shape, (before, after)

    def __call__(self, x: Tensor) -> Tensor:
        image = self.matrices.image(x)
        return image[:, self.margins[0] : image.shape[1] - self.margins[1]].reshape(self.shape or image.shape)

    def adjoint(self, y: Tensor) -> Tensor:
        """``Aᵀy``."""
        return self.matrices.back(torch.nn.functional.pad(y.reshape(len(y), -1), self.margins))


class Penalty(MonotoneOperator):
    """A program's ``∂g`` on all its rows, in its even units."""

    def __init__(self, program: Program) -> None:
        super().__init__()
        self.program, self.confines = program, all(is_set(block.operator) for block in program.blocks)

    def resolvent(self, x: Tensor, gamma: Any) -> Tensor:
        p = self.program.resolvent(gamma.reshape(-1, 1).expand_as(x))(x)
        for rows, cones in self.program.sets.blocks():  # A cone spreads the rounding of its largest entry over all.
            noise = 1e-13 * pooled(x[:, rows].abs(), [(cones.size, cones.size // cones.shape[0])])
            p[:, rows] = torch.where((p - x)[:, rows].abs() <= noise, x[:, rows], p[:, rows])
        return p


def given_pieces(matrices: Dense, q: Tensor, blocks: Sequence[Rows]) -> list[Piece]:
    """The program as it was given, with one block of the dual for each block of rows."""
    pieces, before = [Piece("C", None, [Cost(matrices, q)])], 0
    for k, block in enumerate(blocks):
        L = Map(matrices, block.like.shape, before, matrices.A.shape[-2] - before - block.size)
        pieces, before = [*pieces, Piece("B", block.operator, [], L, k)], before + block.size
    return pieces


def even_pieces(program: Program) -> list[Piece]:
    """The program in its even units, for certificates."""
    cost = Cost(program.matrices, program.falling)
    return [Piece("C", None, [cost]), Piece("B", Penalty(program), [], Map(program.matrices))]
