"""The linear maps ``L[k, i]`` that couple primal blocks to dual blocks."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import nn

from ...linear.base import LinearOperator
from ...spaces import Blocks, Scalar, Vector, blockwise, root, zeros_like
from .errors import naming
from .layout import form_of


class BlockMatrix(LinearOperator):
    """``(xᵢ) ↦ (Σᵢ L[k, i] xᵢ)``, from a dict of the entries that are not zero."""

    _like: Vector = None

    def __init__(self, entries: Mapping[tuple[int, int], LinearOperator]) -> None:
        super().__init__()
        if not isinstance(entries, Mapping):
            raise TypeError(f"L must be a dict from (k, i) to a LinearOperator, not {type(entries).__name__}.")
        for key, L in entries.items():
            if not (isinstance(key, tuple) and len(key) == 2 and all(type(n) is int and n >= 0 for n in key)):
                raise ValueError(f"A key of L is a pair (k, i) of indices from 0, into B and into A, not {key!r}.")
            if not isinstance(L, LinearOperator):
                raise TypeError(f"L{list(key)} must be a LinearOperator, not {type(L).__name__}. Try ts.Matrix(M).")
        self.pairs = sorted(entries)
        self.maps: Any = nn.ModuleDict({f"{k}_{i}": entries[k, i] for k, i in self.pairs})

    def entries(self) -> list[tuple[int, int, LinearOperator]]:
        """The triples ``(k, i, L[k, i])``, row by row."""
        return [(k, i, L) for (k, i), L in zip(self.pairs, self.maps.values(), strict=True)]

    def forward(self, x: Vector) -> Vector:
        rows: dict[int, Vector] = {}
        for k, i, L in self.entries():
            with naming(f"L[{k}, {i}]"):
                term = L(x[i])
            if k in rows and form_of(term) != form_of(rows[k]):
                raise ValueError(
                    f"L[{k}, {i}] gives the shape and dtype {form_of(term)}, but the maps before it in row {k} give "
                    f"{form_of(rows[k])}. The terms of a row are added."
                )
            rows[k] = rows[k] + term if k in rows else term
        return Blocks(list(rows.values()))

    def adjoint(self, y: Vector) -> Vector:
        sums: dict[int, Vector] = {}
        for k, i, L in self.entries():
            sums[i] = sums[i] + L.adjoint(y[k]) if i in sums else L.adjoint(y[k])
        if self._like is None:
            return Blocks([sums[i] for i in sorted(sums)])
        return Blocks([sums[i] if i in sums else zeros_like(block) for i, block in enumerate(self._like)])

    def norm_bound(self) -> Scalar:
        square = sum([L.norm_bound() ** 2 for L in self.maps.values()])
        return root(square) if isinstance(square, torch.Tensor) else square**0.5

    def prepare(self, x: Vector) -> Self:
        maps = {}
        for k, i, L in self.entries():
            with naming(f"L[{k}, {i}]"):
                maps[f"{k}_{i}"] = L.prepare(x[i])
        return self.replace(maps=nn.ModuleDict(maps), _like=blockwise(torch.Tensor.detach, x))
