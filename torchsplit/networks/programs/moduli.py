"""The sizes of a matrix's entries, by row and by column. Every result has a batch axis."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

ROWS, COLUMNS = 0, 1


class Moduli:
    """Those of dense matrices, ``(batch, m, n)``. A ``side`` is ``ROWS`` or ``COLUMNS``."""

    def __init__(self, values: Tensor) -> None:
        self.values = values

    def largest(self, side: int, rows: Tensor, columns: Tensor) -> Tensor:
        """The largest modulus in each row or column, once the rows and columns are scaled."""
        scales = rows, columns
        return scales[side] * self._reduced(self.values * self._spread(scales[1 - side], 1 - side), side, "amax")

    def means(self, side: int, rows: Tensor, columns: Tensor, weighted: bool) -> Tensor:
        """Likewise the mean ``(Σ√a/count)²``, or 0. Evening it out is Sinkhorn's scaling, whose limit has no units.

        That counts noise in place of zeros as entries. The ``weighted`` mean ``(Σa/Σ√a)²`` does not, but keeps units.
        """
        scales = rows, columns
        roots = self._roots * self._spread(scales[1 - side].sqrt(), 1 - side)
        total = self._reduced(roots, side, "sum")
        mean = self._reduced(roots.square(), side, "sum") / total if weighted else total / self.counts[side]
        return scales[side] * mean.nan_to_num(0).square()

    @cached_property
    def counts(self) -> list[Tensor]:
        """How many entries are not zero, in each row and in each column."""
        return [self._reduced(self.values.sign(), side, "sum") for side in (ROWS, COLUMNS)]

    @cached_property
    def _roots(self) -> Tensor:
        return self.values.sqrt()

    def _spread(self, v: Tensor, side: int) -> Tensor:
        return v.unsqueeze(2 - side)

    def _reduced(self, entries: Tensor, side: int, how: str) -> Tensor:
        return getattr(entries, how)(2 - side)


class ScatteredModuli(Moduli):
    """Those of matrices that are mostly zero: ``(batch, entries)``, with each entry's row and column."""

    def __init__(self, values: Tensor, rows: Tensor, columns: Tensor, shape: Sequence[int]) -> None:
        self.values, self.indices, self.shape = values, (rows, columns), shape

    def _spread(self, v: Tensor, side: int) -> Tensor:
        return v.gather(1, self.indices[side].expand(len(v), -1))

    def _reduced(self, entries: Tensor, side: int, how: str) -> Tensor:
        zeros = entries.new_zeros(len(entries), self.shape[side])
        return torch.scatter_reduce(zeros, 1, self.indices[side].expand_as(entries), entries, how)
