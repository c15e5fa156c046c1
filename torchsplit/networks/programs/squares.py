"""Bounds on sums of squares, in units of their own.

CVXPY writes ``‖v‖² ≤ c`` as ``t ≤ c`` and the cone ``‖(1 − t, 2v)‖ ≤ 1 + t``, where a ``c`` far from 1 drowns in that 1
or drowns it. With ``t = κτ`` the same constraint is ``τ ≤ c/κ`` and ``‖(κ − τ, 2v)‖ ≤ κ + τ``. So ``κ = √c`` evens it
out, and changes only the offsets.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...operators.closed_forms.sets import SecondOrderCone
from .entries import Entries, Linear


class Squares:
    """Finds the inequalities that hold only such ``t``, where each ``t`` is in its cone and nowhere else.

    Args:
        A, b: the rows ``Ax + b``.
        inequalities: the rows that are at least 0.
        cones: those in the rows that follow.
        taken: the unknowns that are in the cost, or that the layer returns.
    """

    def __init__(self, A: Entries, b: Entries, inequalities: range, cones: Any, taken: set[int]) -> None:
        from scipy.sparse import coo_matrix

        m, varying = A.shape[0], {*A.varying_rows.tolist()}
        offsets, moving = b.dense(b.constant)[0, :, 0].numpy(), varying | {*b.varying_rows.tolist()}
        M = coo_matrix((A.constant[0].numpy(), (A.rows.numpy(), A.columns.numpy())), A.shape).tocsr()
        uses, found, first = np.bincount(A.columns.numpy(), minlength=A.shape[1]), {}, inequalities.stop

        def entries(row: int) -> list[tuple[int, float]]:
            span = slice(M.indptr[row], M.indptr[row + 1])
            return list(zip(M.indices[span].tolist(), M.data[span].tolist(), strict=True))

        for block in cones:
            for row in (
                range(first, first + block.size, block.shape[1]) if type(block.operator) is SecondOrderCone else ()
            ):
                if len(pair := entries(row) + entries(row + 1)) == 2 and not {row, row + 1} & moving:
                    (t, a), (other, c), (one, twin) = *pair, offsets[row : row + 2]
                    if (
                        t == other
                        and uses[t] == 3
                        and t not in taken
                        and a == abs(c)
                        and one > 0
                        and a * twin == -c * one
                    ):
                        found[t] = row, one / a
            first += block.size
        bounds = (
            [
                i
                for i in inequalities
                if i not in varying and entries(i) and all(t in found and v < 0 for t, v in entries(i))
            ]
            if found
            else []
        )
        self.count = len(bounds)
        if bounds:
            sizes = [-sum(v * found[t][1] for t, v in entries(i)) for i in bounds]
            powers = [(i, k, -1.0) for k, i in enumerate(bounds)]
            powers += [(found[t][0] + d, k, 1.0) for k, i in enumerate(bounds) for t, _ in entries(i) for d in (0, 1)]
            rows, columns, values = zip(*powers, strict=True)
            self.levels = Linear(coo_matrix((1 / np.array(sizes), (range(self.count), bounds)), (self.count, m)))
            self.powers = Linear(coo_matrix((values, (rows, columns)), (m, self.count)))

    def factors(self, b: Tensor) -> Tensor:
        """Those on the offsets. The multiplier of a bound is multiplied by its factor to give the original one."""
        levels = self.levels(b)
        return self.powers(torch.where(levels > 0, levels, 1).log() / 2).exp()
