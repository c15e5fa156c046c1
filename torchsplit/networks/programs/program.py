"""``min ½xᵀPx + qᵀx + Σgₖ(Aₖx)`` in units in which its rows and columns are of like size."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ...operators.base import MonotoneOperator
from ..verdicts.pieces import by_entries, is_set
from .scaling import equilibration, inverse, typical
from .systems import Dense

EQUALITY = 30.0
"""Equations are weighted up, since they are always active."""


class Rows(NamedTuple):
    """Some rows of ``A``, with their ``∂g``: a box, a cone or any operator, prepared for tensors like ``like``."""

    operator: Any
    like: Tensor

    @property
    def size(self) -> int:
        """How many rows."""
        return self.like[0].numel()

    def resolvent(self, steps: Tensor) -> Callable[[Tensor], Tensor]:
        """That of the operator on rows, at a step for each row. One that mixes its rows takes the first step."""
        shape, T = self.like.shape, self.operator
        J = by_entries(T, steps.reshape(shape)) or (lambda u: T.resolvent(u, steps[:, 0]))
        return lambda s: J(s.reshape(shape)).reshape(s.shape)


class Program:
    """The program in ``x̃ = x/D``, with its rows times ``E`` and its cost times ``c``.

    Args:
        matrices: ``P`` and ``A``. The scaling and the factorisations depend on these and on ``blocks`` alone.
        q: ``(batch, n)``.
        blocks: the rows of ``A``, in order.
        eps: the precision in which the data were given.

    Attributes:
        columns, rows, cost: ``D``, ``E`` and ``c``.
        bounds: ``low`` and ``high``, which are infinite in the rows of no box.
        is_box: whether all rows are those of a box.
        is_separable: whether ``g`` acts on each row alone, so that a solution can be finished on its active rows.
        falling: the part of ``q`` that can make the cost fall without end.
    """

    def __init__(self, matrices: Dense, q: Tensor, blocks: Sequence[Rows], eps: float) -> None:
        self.blocks, self.eps, self.sizes = blocks, eps, [block.size for block in blocks]
        ends = torch.tensor([0, *self.sizes]).cumsum(0).tolist()
        mixing = [by_entries(block.operator, torch.ones_like(block.like)) is None for block in blocks]
        self.columns, self.rows = equilibration(matrices, [slice(*ends[k : k + 2]) for k, m in enumerate(mixing) if m])
        self.cost = inverse(typical(matrices.diagonal * self.columns**2))
        self.matrices, self.q = matrices.scaled(self.cost, self.columns, self.rows), self.cost * self.columns * q
        self.falling, boxes = self.q, [block.operator.box_sides for block in blocks]
        self.is_separable = not any(mixing)
        self.is_box, self.only_confines = all(box is not None for box in boxes), False
        sides = [
            [(block.like + side).reshape(len(q), -1) for side in box or (-torch.inf, torch.inf)]
            for box, block in zip(boxes, blocks, strict=True)
        ]
        self.bounds = tuple(self.rows * torch.cat(side, 1) for side in zip(*sides, strict=True))
        equal = self.bounds[0] == self.bounds[1]
        self.weights = torch.where(equal[:1] if (equal == equal[:1]).all() else equal, EQUALITY, 1.0).to(q)

    def resolvent(self, steps: Tensor) -> Callable[[Tensor], Tensor]:
        """That of ``g`` in these units, at a step for each sample or for each of its rows."""
        if self.is_box:
            low, high = self.bounds
            return lambda s: s.clamp(low, high)
        given = (1e-60 if self.only_confines else 1) * steps * self.cost / self.rows**2
        maps = [block.resolvent(part) for block, part in zip(self.blocks, given.split(self.sizes, 1), strict=True)]

        def J(s: Tensor) -> Tensor:
            u = s / self.rows
            p = torch.cat([J(part) for J, part in zip(maps, u.split(self.sizes, 1), strict=True)], 1)
            return torch.where(p == u, s, self.rows * p)  # A row that is not moved has a multiplier of exactly 0.

        return J

    def without_cost(self) -> Self:
        """A program that has a solution if this one is feasible."""
        twin = copy(self)
        twin.q, twin.falling, twin.only_confines = 0 * self.q, 0 * self.q, True
        return twin

    @cached_property
    def first_step(self) -> Tensor:
        """A step in the units of the data: the size of the bounds over that of the cost's slope, or ``1/‖P‖``."""
        curved, sides = self.matrices.diagonal.amax(1) > 0, torch.cat(self.bounds, 1).abs().nan_to_num(0, 0, 0)
        if not self.is_box:  # The sets' nearest and farthest points stand in.
            onto, ones = self.without_cost().resolvent(torch.ones_like(self.q[:, :1])), torch.ones_like(self.bounds[0])
            ends = torch.cat([onto(far * ones).abs() for far in (0, 1e30, -1e30)], 1)
            sides = torch.where((ends > 1e-30) & (ends < 1e12), ends, 0)
        step = typical(sides)[:, 0] / typical(self.q.abs())[:, 0]
        step = torch.where((step > 0) & step.isfinite(), step, 1)
        return quantised(torch.where(curved, step.clamp_max(1), step))


class Penalty(MonotoneOperator):
    """A program's ``∂g`` on all its rows, in its even units."""

    def __init__(self, program: Program) -> None:
        super().__init__()
        self.program, self.confines = program, all(is_set(block.operator) for block in program.blocks)

    def resolvent(self, x: Tensor, gamma: Any) -> Tensor:
        return self.program.resolvent(gamma.reshape(-1, 1).expand_as(x))(x)


def quantised(step: Tensor) -> Tensor:
    """The nearest power of 2, so that samples share factorisations."""
    return step.log2().round().exp2()
