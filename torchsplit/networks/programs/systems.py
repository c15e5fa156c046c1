"""The matrices ``P`` and ``A`` of a program in double precision, dense or sparse, and their linear systems."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import torch
from torch import Tensor

from ...linear.factored import SparseForm, by_step, lu_solver

DAMPING = 1e-6
"""ADMM's proximal term, which makes its subproblem solvable for any ``P`` and ``A``."""
REGULARISATION = 1e-9
"""Makes the optimality conditions solvable. Iterative refinement undoes it."""

Solver = Callable[[Tensor], Tensor]


class Dense:
    """Tensors, shared or one for each sample. Vectors have shape ``(batch, n)`` or ``(batch, m)``."""

    _gram: Tensor | None = None
    _last: tuple[Tensor, Tensor] | None = None
    """The latest steps and their inverses, since most samples keep theirs."""

    def __init__(self, P: Any, A: Any) -> None:
        self.P, self.A = P, A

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

    def subproblem(self, step: Tensor) -> Solver:
        """The inverse of ``γP + AᵀA + σI``."""
        if self._gram is None:
            self._gram = self.A.mT @ self.A
            self._gram.diagonal(0, -2, -1).add_(DAMPING)
        gram = self._gram

        def solver(gamma: float) -> Solver:
            inverse = torch.linalg.inv_ex(gamma * self.P + gram).inverse
            return lambda u: u @ inverse.mT

        if self.is_shared:
            return by_step(solver, step)
        if self._last is None:
            self._last = step * torch.nan, step.new_empty(len(step), *self.P.shape[-2:])
        new, inverses = step != self._last[0], self._last[1].clone()
        P, gram = (M if M.ndim == 2 else M[new] for M in (self.P, gram))
        inverses[new] = torch.linalg.inv_ex(torch.addcmul(gram, P, step[new, None, None])).inverse.mT
        self._last = step, inverses
        return lambda u: _times(u, inverses)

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
        return self if samples.all() else Dense(*[M if M.ndim == 2 else M[samples] for M in (self.P, self.A)])


class Sparse(Dense):
    """SciPy matrices that all samples share."""

    is_shared = True

    def __init__(self, P: Any, A: Any) -> None:
        self.P, self.A, self.At = P.tocsr(), A.tocsr(), A.T.tocsr()
        self._solver = cache(self._factor)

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

    def subproblem(self, step: Tensor) -> Solver:
        return by_step(self._solver, step)

    def conditions(self, active: Tensor) -> Solver:
        from scipy.sparse import bmat, diags, identity

        def solver(kept: Tensor) -> Solver:
            rows = diags(kept.double().numpy()) @ self.A
            m, n = rows.shape
            corners = self.P + REGULARISATION * identity(n), -REGULARISATION * identity(m)
            return lu_solver(bmat([[corners[0], rows.T], [rows, corners[1]]]))

        solvers = [solver(kept) for kept in active]
        return lambda u: torch.stack([solve(row) for solve, row in zip(solvers, u, strict=True)])

    def only(self, samples: Tensor) -> "Sparse":
        return self

    def _factor(self, gamma: float) -> Solver:
        n = self.P.shape[0]
        return SparseForm.of(n, gamma * self.P, self.A).plus(SparseForm.of(n, DAMPING)).solver()


def _times(v: Tensor, M: Tensor) -> Tensor:
    return v @ M if M.ndim == 2 else torch.bmm(v[:, None], M)[:, 0]
