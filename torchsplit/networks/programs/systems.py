"""The matrices ``P`` and ``A`` of a program in double precision, dense or sparse, and their linear systems."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...linear.factored import SparseForm, lu_solver

DAMPING = 1e-6
"""ADMM's proximal term, which makes its subproblem solvable for any ``P`` and ``A``."""
REGULARISATION = 1e-9
"""Makes the optimality conditions solvable. Iterative refinement undoes it."""

Solver = Callable[[Tensor], Tensor]


class Dense:
    """Tensors, shared or one for each sample. Vectors have shape ``(batch, n)`` or ``(batch, m)``."""

    _last: tuple[Tensor, Tensor] | None = None
    """The latest steps and their inverses, since most samples keep theirs."""

    def __init__(self, P: Any, A: Any) -> None:
        self.P, self.A = P, A
        self._solvers: dict[tuple[float, bytes], Solver] = {}

    def curve(self, x: Tensor) -> Tensor:
        """``Px``."""
        return _times(x, self.P)

    def image(self, x: Tensor) -> Tensor:
        """``Ax``."""
        return _times(x, self.A.mT)

    def back(self, y: Tensor) -> Tensor:
        """``Aᵀy``."""
        return _times(y, self.A)

    @cached_property
    def diagonal(self) -> Tensor:
        """That of ``P``, with a batch axis."""
        return torch.atleast_2d(self.P.diagonal(0, -2, -1).abs())

    def sizes(self, columns: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The largest moduli in the columns and rows of ``A``, once these are scaled, each with a batch axis."""
        A = (self.A * columns[:, None]).mul_(rows[:, :, None]).abs_()
        return A.amax(1), A.amax(2)

    def means(self, columns: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Likewise the geometric means of the moduli that are not zero."""
        pattern, logs, counts = self._logarithms
        across = logs[0] + pattern.back(rows.log()) + counts[0] * columns.log()
        along = logs[1] + pattern.image(columns.log()) + counts[1] * rows.log()
        return (across / counts[0].clamp_min(1)).exp(), (along / counts[1].clamp_min(1)).exp()

    @cached_property
    def _logarithms(self) -> tuple["Dense", list[Tensor], list[Tensor]]:
        pattern, logs = (
            self._entrywise(lambda t: (t != 0).double()),
            self._entrywise(lambda t: t.abs().log().nan_to_num(0, 0, 0)),
        )
        columns, rows = self.ones()
        return pattern, [logs.back(rows), logs.image(columns)], [pattern.back(rows), pattern.image(columns)]

    def _entrywise(self, function: Callable[[Tensor], Tensor]) -> "Dense":
        return Dense(self.P, function(self.A))

    def ones(self) -> tuple[Tensor, Tensor]:
        """The scales of columns and rows that change nothing."""
        batch = max(M.shape[0] if M.ndim == 3 else 1 for M in (self.P, self.A))
        return self.diagonal.new_ones(batch, self.A.shape[-1]), self.diagonal.new_ones(batch, self.A.shape[-2])

    def scaled(self, cost: Tensor, columns: Tensor, rows: Tensor) -> "Dense":
        """``cDPD`` and ``EAD``."""
        P = self.P * ((cost * columns)[:, :, None] * columns[:, None])
        return Dense(P.squeeze(0), (self.A * (rows[:, :, None] * columns[:, None])).squeeze(0))

    @property
    def is_shared(self) -> bool:
        """Whether all samples have the same matrices."""
        return self.P.ndim == self.A.ndim == 2

    def subproblem(self, step: Tensor, weights: Tensor) -> Solver:
        """The inverse of ``γP + AᵀW²A + σI``. Samples with the same matrices, step and weights share its factors."""
        if not self.is_shared:
            if self._last is None:
                self._last = step * torch.nan, step.new_empty(len(step), *self.P.shape[-2:])
            new, inverses = step != self._last[0], self._last[1].clone()
            own = self.only(new)
            inverses[new] = own._inverse(step[new, None, None], weights if len(weights) == 1 else weights[new]).mT
            self._last = step, inverses
            return lambda u: _times(u, inverses)
        patterns, kinds = (weights, 0 * step) if len(weights) == 1 else weights.unique(dim=0, return_inverse=True)
        pairs, groups = torch.stack([step, kinds], 1).unique(dim=0, return_inverse=True)
        solvers = []
        for gamma, kind in pairs.tolist():
            if (key := (gamma, patterns[int(kind)].cpu().numpy().tobytes())) not in self._solvers:
                self._solvers[key] = self._factor(gamma, patterns[int(kind)])
            solvers.append(self._solvers[key])
        order, sizes = groups.argsort(stable=True), groups.bincount().tolist()
        back = order.argsort()
        if len(solvers) == 1:
            return solvers[0]
        return lambda u: torch.cat([solve(part) for solve, part in zip(solvers, u[order].split(sizes), strict=True)])[
            back
        ]

    def _inverse(self, step: Any, weights: Tensor) -> Tensor:
        rows = self.A * (weights.squeeze(0) if weights.ndim == 2 else weights)[..., None]
        system = step * self.P + rows.mT @ rows
        system.diagonal(0, -2, -1).add_(DAMPING)
        return torch.linalg.inv_ex(system).inverse

    def _factor(self, gamma: float, weights: Tensor) -> Solver:
        inverse = self._inverse(gamma, weights).mT
        return lambda u: u @ inverse

    @cached_property
    def curve_inverse(self) -> Solver | None:
        """``P⁻¹``, if all samples share a ``P`` that is well conditioned."""
        if not self.is_shared or not (values := torch.linalg.eigvalsh(self.P))[0] > 1e-4 * values[-1]:
            return None
        inverse = torch.linalg.inv_ex(self.P).inverse
        return lambda u: u @ inverse

    @property
    def chunk(self) -> int:
        """For how many samples the `conditions` are factorised at a time."""
        return max(1, 2**21 // (self.A.shape[-1] + min(self.A.shape[-2:])) ** 2)

    def conditions(self, active: Tensor) -> Solver:
        """The inverse of nearly ``[[P, Aᵀ], [A, 0]]`` on the active rows."""
        P, A = self.P, self.A
        count, n = max(1, int(active.sum(1).max())), P.shape[-1]
        kept, order = active.double().sort(dim=1, descending=True, stable=True)
        kept, order = kept[:, :count], order[:, :count]
        rows = (A[order] if A.ndim == 2 else A[torch.arange(len(A))[:, None], order]) * kept[:, :, None]
        K = P.new_zeros(len(active), n + count, n + count)
        K[:, :n, :n], K[:, n:, :n], K[:, :n, n:] = P, rows, rows.mT
        K.diagonal(0, 1, 2).add_(REGULARISATION * torch.cat([kept.new_ones(len(kept), n), -torch.ones_like(kept)], 1))
        lu, pivots, _ = torch.linalg.lu_factor_ex(K)

        def solve(u: Tensor) -> Tensor:
            v = torch.linalg.lu_solve(lu, pivots, torch.cat([u[:, :n], u[:, n:].gather(1, order) * kept], 1)[..., None])
            return torch.cat([v[:, :n, 0], torch.zeros_like(u[:, n:]).scatter(1, order, v[:, n:, 0])], 1)

        return solve

    def only(self, samples: Tensor) -> "Dense":
        """The matrices of some samples."""
        return self if self.is_shared else Dense(*[M if M.ndim == 2 else M[samples] for M in (self.P, self.A)])


class Sparse(Dense):
    """SciPy matrices that all samples share."""

    is_shared, chunk, curve_inverse = True, 1, None

    def __init__(self, P: Any, A: Any) -> None:
        super().__init__(P.tocsr(), A.tocsr())
        self.At = A.T.tocsr()

    def curve(self, x: Tensor) -> Tensor:
        return torch.from_numpy((self.P @ x.numpy().T).T)

    def image(self, x: Tensor) -> Tensor:
        return torch.from_numpy((self.A @ x.numpy().T).T)

    def back(self, y: Tensor) -> Tensor:
        return torch.from_numpy((self.At @ y.numpy().T).T)

    @cached_property
    def diagonal(self) -> Tensor:
        return torch.from_numpy(abs(self.P.diagonal()))[None]

    def sizes(self, columns: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        entries = self.A.tocoo()
        i, j = (torch.from_numpy(index).long()[None] for index in (entries.row, entries.col))
        moduli = torch.from_numpy(abs(entries.data)) * rows[0, i] * columns[0, j]
        return (0 * columns).scatter_reduce(1, j, moduli, "amax"), (0 * rows).scatter_reduce(1, i, moduli, "amax")

    def scaled(self, cost: Tensor, columns: Tensor, rows: Tensor) -> "Sparse":
        from scipy.sparse import diags

        D, E = diags(columns[0].numpy()), diags(rows[0].numpy())
        return Sparse(float(cost) * (D @ self.P @ D), E @ self.A @ D)

    def _entrywise(self, function: Callable[[Tensor], Tensor]) -> "Sparse":
        A = self.A.copy()
        A.data = function(torch.from_numpy(A.data)).numpy()
        return Sparse(self.P, A)

    def conditions(self, active: Tensor) -> Solver:
        from scipy.sparse import bmat, diags, identity

        def solver(kept: Tensor) -> Solver:
            rows = diags(kept.double().numpy()) @ self.A
            m, n = rows.shape
            corners = self.P + REGULARISATION * identity(n), -REGULARISATION * identity(m)
            return lu_solver(bmat([[corners[0], rows.T], [rows, corners[1]]]))

        solvers = [solver(kept) for kept in active]
        return lambda u: torch.stack([solve(row) for solve, row in zip(solvers, u, strict=True)])

    def _factor(self, gamma: float, weights: Tensor) -> Solver:
        from scipy.sparse import diags

        n = self.P.shape[0]
        return (
            SparseForm.of(n, gamma * self.P, diags(weights.numpy()) @ self.A).plus(SparseForm.of(n, DAMPING)).solver()
        )


def _times(v: Tensor, M: Tensor) -> Tensor:
    return v @ M if M.ndim == 2 else torch.bmm(v[:, None], M)[:, 0]
