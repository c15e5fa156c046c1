"""The matrices ``P`` and ``A`` of a program in double precision, dense or sparse, and their linear systems."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ...linear.factored import SparseForm, lu_solver
from .moduli import Moduli, ScatteredModuli

DAMPING = 1e-6
"""ADMM's proximal term, which makes its subproblem solvable for any ``P`` and ``A``."""
REGULARISATION = 1e-9
"""Makes the optimality conditions solvable. Iterative refinement undoes it."""
REMEMBERED = 16
"""How many factorisations a pair of matrices keeps."""

Solver = Callable[[Tensor], Tensor]


class Dense:
    """Tensors, shared or one for each sample. Vectors have shape ``(batch, n)`` or ``(batch, m)``."""

    def __init__(self, P: Any, A: Any) -> None:
        self.P, self.A = P, A
        self.kept: dict[Any, Any] = {}

    def curve(self, x: Tensor) -> Tensor:
        """``Px``. It reads ``P`` to see whether it is diagonal, so use `times` for a gradient in ``P``."""
        return x * torch.atleast_2d(self.P.diagonal(0, -2, -1)) if self._is_diagonal else times(x, self.P)

    @cached_property
    def _is_diagonal(self) -> bool:
        return bool(self.P.count_nonzero() == self.diagonal.count_nonzero())

    def image(self, x: Tensor) -> Tensor:
        """``Ax``."""
        return times(x, self.A.mT)

    def back(self, y: Tensor) -> Tensor:
        """``Aᵀy``."""
        return times(y, self.A)

    @cached_property
    def diagonal(self) -> Tensor:
        """That of ``P``, with a batch axis."""
        return torch.atleast_2d(self.P.diagonal(0, -2, -1).abs())

    @cached_property
    def moduli(self) -> Moduli:
        """Those of the entries of ``A``."""
        pattern = (self.A != 0).reshape(-1, *self.A.shape[-2:]).any(0)
        if 4 * pattern.sum() > pattern.numel():
            return Moduli(self.A.abs().reshape(-1, *pattern.shape))
        i, j = pattern.nonzero().T
        return ScatteredModuli(torch.atleast_2d(self.A[..., i, j].abs()), i, j, pattern.shape)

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
            kept = self.kept.get("last")  # Most samples keep their steps.
            if kept is None or not torch.equal(kept[1], weights):
                kept = step * torch.nan, weights, step.new_empty(len(step), *self.P.shape[-2:])
            new, inverses = step != kept[0], kept[2].clone()
            own = self.only(new)
            inverses[new] = own._inverse(step[new, None, None], weights if len(weights) == 1 else weights[new]).mT
            self.kept["last"] = step, weights, inverses
            return lambda u: times(u, inverses)
        patterns, kinds = (weights, 0) if len(weights) == 1 else weights.unique(dim=0, return_inverse=True)
        steps, ranks = step.unique(return_inverse=True)
        pairs, groups = (ranks * len(patterns) + kinds).unique(return_inverse=True)
        solvers = []
        for pair in pairs.tolist():
            gamma, W = float(steps[pair // len(patterns)]), patterns[pair % len(patterns)]
            solvers.append(
                remembered(self.kept, (gamma, *(W != 1).nonzero()[:, 0].tolist()), partial(self._factor, gamma, W))
            )
        if len(solvers) == 1:
            return solvers[0]
        order, sizes = groups.argsort(stable=True), groups.bincount().tolist()
        back = order.argsort()

        def solve(u: Tensor) -> Tensor:
            parts = u.index_select(0, order).split(sizes)
            return torch.cat([solver(part) for solver, part in zip(solvers, parts, strict=True)]).index_select(0, back)

        return solve

    def _inverse(self, step: Any, weights: Tensor) -> Tensor:
        rows = self.A * (weights.squeeze(0) if weights.ndim == 2 else weights)[..., None]
        system = step * self.P + rows.mT @ rows
        system.diagonal(0, -2, -1).add_(DAMPING)
        return torch.linalg.inv_ex(system).inverse

    def _factor(self, gamma: float, weights: Tensor) -> Solver:
        inverse = self._inverse(gamma, weights).mT
        return lambda u: u @ inverse

    @cached_property
    def complement(self) -> tuple[Tensor, Tensor, Tensor] | None:
        """``P⁻¹``, ``AP⁻¹`` and ``AP⁻¹Aᵀ``, if all samples share a ``P`` that is well conditioned."""
        if not self.is_shared or len(self.A) > 4 * len(self.P) + 500:
            return None
        if not (values := torch.linalg.eigvalsh(self.P))[0] > 1e-6 * values[-1]:
            return None
        inverse = torch.linalg.inv_ex(self.P).inverse
        return inverse, (pulled := self.A @ inverse), pulled @ self.A.T

    @property
    def chunk(self) -> int:
        """For how many samples the `conditions` are factorised at a time."""
        return max(1, 2**21 // (self.A.shape[-1] + min(self.A.shape[-2:])) ** 2)

    def conditions(self, active: Tensor, give: Tensor | None = None) -> Solver:
        """The inverse of nearly ``[[P, Aᵀ], [A, −diag(give)]]`` on the active rows."""
        P, A = self.P, self.A
        count, n = max(1, int(active.sum(1).max())), P.shape[-1]
        kept, order = active.double().sort(dim=1, descending=True, stable=True)
        kept, order = kept[:, :count], order[:, :count]
        rows = (A[order] if A.ndim == 2 else A[torch.arange(len(A))[:, None], order]) * kept[:, :, None]
        K = P.new_zeros(len(active), n + count, n + count)
        K[:, :n, :n], K[:, n:, :n], K[:, :n, n:] = P, rows, rows.mT
        K.diagonal(0, 1, 2).add_(REGULARISATION * torch.cat([kept.new_ones(len(kept), n), -torch.ones_like(kept)], 1))
        if give is not None:  # A cone's side may be nearly parallel to an unknown, which more than this would drown.
            K.diagonal(0, 1, 2)[:, n:] = -give.gather(1, order) - 1e-4 * REGULARISATION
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

    is_shared, chunk, complement = True, 1, None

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

    @cached_property
    def moduli(self) -> Moduli:
        entries = self.A.tocoo()
        i, j = (torch.from_numpy(index).long() for index in (entries.row, entries.col))
        return ScatteredModuli(torch.from_numpy(abs(entries.data))[None], i, j, entries.shape)

    def scaled(self, cost: Tensor, columns: Tensor, rows: Tensor) -> "Sparse":
        from scipy.sparse import diags

        D, E = diags(columns[0].numpy()), diags(rows[0].numpy())
        return Sparse(float(cost) * (D @ self.P @ D), E @ self.A @ D)

    def conditions(self, active: Tensor, give: Tensor | None = None) -> Solver:
        from scipy.sparse import bmat, diags, identity

        def solver(kept: Tensor) -> Solver:
            rows = diags(kept.double().numpy()) @ self.A
            m, n = rows.shape
            corners = self.P + REGULARISATION * identity(n), -REGULARISATION * identity(m)
            return lu_solver(bmat([[corners[0], rows.T], [rows, corners[1]]]))

        solvers = [solver(kept) for kept in active]
        return lambda u: torch.stack([solve(row) for solve, row in zip(solvers, u, strict=True)])

    def system(self, gamma: float, weights: Tensor, shift: float) -> Solver:
        """The inverse of ``γP + AᵀW²A + shift·I``."""
        from scipy.sparse import diags

        n, rows = self.P.shape[0], (diags(weights.numpy()) @ self.A)[weights.numpy() > 0]
        return SparseForm.of(n, gamma * self.P, rows).plus(SparseForm.of(n, shift)).solver()

    def stiffness(self, weights: Tensor, shift: float) -> Solver:
        """The inverse of nearly ``P + AᵀW²A + shift·I``, or NaN where rounding has made that singular."""
        try:
            return self.system(1.0, weights, shift)
        except RuntimeError:
            return lambda u: u * torch.nan

    def _factor(self, gamma: float, weights: Tensor) -> Solver:
        return self.system(gamma, weights, DAMPING)


def times(v: Tensor, M: Tensor) -> Tensor:
    """``vᵀM`` for each sample."""
    return v @ M if M.ndim == 2 else torch.bmm(v[:, None], M)[:, 0]


def remembered(table: dict[Any, Any], key: Any, make: Callable[[], Any]) -> Any:
    """What ``make`` gives, from a table of the results that were used last."""
    value = table.pop(key, table)
    table[key] = value = make() if value is table else value
    for old in list(table)[:-REMEMBERED]:
        table.pop(old, None)
    return value
