"""``min ½xᵀPx + qᵀx + g(Ax)`` in units in which its rows and columns are of like size (Ruiz, 2001)."""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from .systems import Dense

PASSES = 8
EQUALITY = 30.0
"""Equations are weighted up, since they are always active."""

Prox = Callable[[Tensor], Callable[[Tensor], Tensor]]
"""From a step for each row to the proximity operator of ``g``."""


class Program:
    """The program in ``x̃ = x/D``, with its rows times ``E`` and its cost times ``c``.

    Args:
        matrices: ``P`` and ``A``.
        q: ``(batch, n)``.
        bounds: ``low`` and ``high``, if ``g`` is their box.
        prox: that of any other ``g``.
        groups: ranges of rows that must share a scale, because ``g`` mixes them.
    """

    def __init__(
        self,
        matrices: Dense,
        q: Tensor,
        bounds: tuple[Tensor, Tensor] | None = None,
        prox: Prox | None = None,
        groups: Sequence[slice] = (),
    ) -> None:
        self.prox, (self.columns, self.rows) = prox, matrices.ones()
        if (matrices.diagonal > 0).all():
            # Rows can undo any scaling of a sparse A, so the passes alone would leave the small columns of P small.
            self.columns = self.columns * _inverse(matrices.diagonal * _inverse(_typical(matrices.diagonal))).sqrt()
            self.rows = self.rows * _inverse(_shared(matrices.sizes(self.columns, self.rows)[1], groups))
        for _ in range(PASSES):
            diagonal = matrices.diagonal * self.columns**2
            columns, rows = matrices.sizes(self.columns, self.rows)
            rows = _shared(rows, groups)
            columns = torch.maximum(diagonal * _inverse(_typical(diagonal)), columns)
            self.columns, self.rows = self.columns * _inverse(columns).sqrt(), self.rows * _inverse(rows).sqrt()
            if (torch.cat([columns, rows], 1).log2().nan_to_num(0, 0, 0).abs() < 1).all():
                break
        self.cost = _inverse(_typical(matrices.diagonal * self.columns**2))
        self.even_rows = self.rows
        if bounds is not None:
            low, high = bounds
            weight = torch.where(low == high, EQUALITY, torch.where(low.isinf() & high.isinf(), 1e-3, 1.0)).to(q)
            self.rows = self.rows * (weight.amin(0, keepdim=True) if matrices.is_shared else weight)
        self.matrices, self.q = matrices.scaled(self.cost, self.columns, self.rows), self.cost * self.columns * q
        self.bounds = bounds and (self.rows * bounds[0], self.rows * bounds[1])

    def resolvent(self, step: Tensor) -> Callable[[Tensor], Tensor]:
        """That of ``g`` in these units, at a step for each sample."""
        if self.bounds is not None:
            low, high = self.bounds
            return lambda s: s.clamp(low, high)
        assert self.prox is not None
        prox = self.prox(step[:, None] * self.cost / self.rows**2)
        return lambda s: self.rows * prox(s / self.rows)

    @cached_property
    def first_step(self) -> Tensor:
        """A step in the units of the data: the size of the bounds over that of the cost's slope, or ``1/‖P‖``."""
        curved = self.matrices.diagonal.amax(1) > 0
        sides = torch.cat(self.bounds, 1).abs().nan_to_num(0, 0, 0) if self.bounds else torch.ones_like(self.q)
        step = _typical(sides)[:, 0] / _typical(self.q.abs())[:, 0]
        step = torch.where((step > 0) & step.isfinite(), step, 1)
        return quantised(torch.where(curved, step.clamp_max(1), step))


def quantised(step: Tensor) -> Tensor:
    """The nearest power of 2, so that samples share factorisations."""
    return step.log2().round().exp2()


def _shared(rows: Tensor, groups: Sequence[slice]) -> Tensor:
    for group in groups:
        rows[:, group] = rows[:, group].amax(1, keepdim=True)
    return rows


def _inverse(size: Tensor) -> Tensor:
    return 1 / torch.where(size > 0, size, 1)


def _typical(sizes: Tensor) -> Tensor:
    """The median of each row's positive entries, or 0."""
    # On CUDA, `nanmedian` along an axis is refused where deterministic algorithms are asked for.
    middle = ((sizes > 0).sum(1, keepdim=True) // 2).clamp_max(sizes.shape[1] - 1)
    return sizes.clamp_min(0).sort(1, descending=True).values.gather(1, middle).nan_to_num()
