"""A second solution of a problem that is given by matrices, in double precision and even units.

No step in the given units can serve columns of very unlike size, and no residual in them shows the error. So `solve`
holds its answer against this one, and goes on from it.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...component import Component
from ...iterations.core.inclusion import Summand
from ...linear.dense import LARGEST
from ...linear.factored import can_factor
from ...operators.base import MonotoneOperator
from ...spaces import Vector, from_leaves, ratio, select
from ..engine.loop import Status
from .equilibrated_admm import run_admm
from .program import Program
from .systems import Dense, Sparse

SPREAD = 1e3
"""The ratio of eigenvalues, or of squared sizes of rows or columns, from which a small residual is doubted."""
LEAST_ITERATIONS = 4000
MOST_ENTRIES = 2**24
FEW_UNKNOWNS = 64


def matrix_form(terms: list[Summand], x: Vector) -> "Reference | None":
    """The problem as ``½xᵀPx + qᵀx + Σgₖ(Aₖx)``, if its terms offer that and at least one holds a matrix."""
    if not (isinstance(x, Tensor) and x.ndim == 2 and x.is_floating_point() and x.device.type != "mps"):
        return None
    pieces = [piece for term in terms for piece in _pieces(term)]
    quadratic, blocks = [], []
    for piece in pieces:
        A = piece.operator
        if not A.is_subdifferential:
            return None
        if piece.L is None and A.linear_part() is not None:
            quadratic.append(piece)
        elif A.has_resolvent and all(getattr(m, "follows_dtype", not isinstance(m, Component)) for m in A.modules()):
            blocks.append(piece)
        else:
            return None
    if all(piece.operator.slope is not None for piece in quadratic) and all(piece.L is None for piece in blocks):
        return None
    maps = [None if piece.L is None else _or_probed(piece.L.as_matrix(x), piece.L, x) for piece in blocks]
    if any(M is None and piece.L is not None for M, piece in zip(maps, blocks, strict=True)):
        return None
    matrices = _sparse(quadratic, maps, x) or _dense(quadratic, maps, x)
    B = next((term for term in terms if term.letter == "B"), None)
    return None if matrices is None else Reference(matrices, quadratic, blocks, x, B)


class Reference:
    """Solves such a problem by equilibrated ADMM, once for each sample.

    Attributes:
        consulted: the samples for which that was tried.
        is_accurate: those for which it ended near a solution. The others' results only serve to raise a doubt.
        is_solved: those for which it met its tolerance, and which therefore have a solution.
    """

    def __init__(
        self, matrices: Dense, quadratic: list[Summand], blocks: list[Summand], like: Tensor, B: Summand | None
    ) -> None:
        self.matrices, self.quadratic, self.blocks, self.like, self.B = matrices, quadratic, blocks, like, B
        none = torch.zeros(len(like), dtype=torch.bool, device=like.device)
        self.consulted = self.known = self.is_accurate = self.is_solved = none
        self.x, self.y = like.double(), like.new_zeros(len(like), matrices.A.shape[-2], dtype=torch.float64)
        self.sizes = [piece.image(like).shape[1] for piece in blocks]

    @cached_property
    def is_ill_conditioned(self) -> bool:
        """Whether any sample's matrices are. Zero eigenvalues, rows and columns do not count."""
        columns, rows = self.matrices.sizes(*self.matrices.ones())
        sizes = [self.matrices.diagonal, columns**2, rows**2]
        if isinstance(self.matrices.P, Tensor) and not any(map(_is_spread, sizes)):
            A = self.matrices.A
            spectra = [self._spectrum, *[torch.linalg.eigvalsh(A.mT @ A)] * any(piece.L for piece in self.blocks)]
            sizes = [values * (values > 1e-13 * values[..., -1:]) for values in spectra]
        return any(map(_is_spread, sizes))

    @cached_property
    def is_strict(self) -> bool:
        """Whether ``P`` is definite, so that there is one solution to measure a distance from."""
        return self._even_spectrum is not None and bool((self._even_spectrum[..., 0] > 1e-10).all())

    @cached_property
    def _condition(self) -> float:
        """That of ``P`` in even units, on its range."""
        values = self._even_spectrum
        if values is None or not values.any():
            return 1.0
        return float((values[..., -1] / values.where(values > 1e-10, torch.inf).amin(-1)).max().clamp_min(1))

    @cached_property
    def _even_spectrum(self) -> Tensor | None:
        P = self.program.matrices.P
        return torch.linalg.eigvalsh(P) if isinstance(P, Tensor) else None

    @cached_property
    def _spectrum(self) -> Tensor:
        return torch.linalg.eigvalsh(self.matrices.P)

    @cached_property
    def program(self) -> Program:
        """The equilibrated problem."""
        q = sum((piece.operator.value_at_origin(self.like) for piece in self.quadratic), torch.zeros_like(self.x))
        images = self.y.split(self.sizes, 1) if self.blocks else []
        operators = [piece.operator.prepare(u) for piece, u in zip(self.blocks, images, strict=True)]
        boxes = [A.box_sides for A in operators]
        if all(box is not None for box in boxes):
            sides = [[side.expand_as(u) for side in box] for box, u in zip(boxes, images, strict=True)]
            low, high = zip(*(sides or [[self.y - torch.inf, self.y + torch.inf]]), strict=True)
            return Program(self.matrices, q, (torch.cat(low, 1), torch.cat(high, 1)))
        ends = torch.tensor([0, *self.sizes]).cumsum(0).tolist()
        mixing = [A.with_entry_steps(torch.ones_like(u)) is None for A, u in zip(operators, images, strict=True)]

        def prox(steps: Tensor) -> Callable[[Tensor], Tensor]:
            maps = [_resolvent(*pair) for pair in zip(operators, steps.split(self.sizes, 1), strict=True)]
            return lambda s: torch.cat([J(part) for J, part in zip(maps, s.split(self.sizes, 1), strict=True)], 1)

        groups = [slice(*ends[k : k + 2]) for k, mixes in enumerate(mixing) if mixes]
        return Program(self.matrices, q, None, prox, groups)

    def solve(self, x: Tensor, samples: Tensor, tol: float, max_iter: int) -> list[tuple[Status, Tensor, Vector]]:
        """Solve from ``x``, unless that was tried for these samples. The result lists those that have no solution."""
        if not (samples & ~self.consulted).any():
            return []
        # The data say no more than their own precision does. But P multiplies an error in x by its least eigenvalue.
        tol = max(2 * torch.finfo(self.like.dtype).eps, min(tol / 100, 1e-8), 1e-11)
        tol = max(tol / self._condition, 1e-12)
        try:
            start, count = x.double().nan_to_num(0, 0, 0), max(max_iter, LEAST_ITERATIONS)
            run, point = run_admm(self.program, start, tol, count, self._condition)
        except RuntimeError:  # A factorisation failed, so there is no second opinion.
            self.consulted = torch.ones_like(samples)
            return []
        new, program = run.residual.isfinite() & ~self.known, self.program
        self.is_accurate = self.is_accurate | (new & (run.residual <= max(tol, min(1e-4, 1e-3 / self._condition))))
        self.is_solved = self.is_solved | (new & run.converged)
        self.x = select(new, point.x * program.columns, self.x)
        self.y = select(new, point.y * program.rows / program.cost, self.y)
        self.known, self.consulted, found = self.known | new, torch.ones_like(samples), []
        for n, (status, v) in run.hopeless.items():
            v = (v / v.norm()).expand(len(x), -1)
            only = torch.arange(len(x), device=x.device) == n
            found.append((status, only, self._of_B(v) if status == Status.INFEASIBLE and self.B else v.to(x.dtype)))
        return found

    def distance(self, x: Tensor) -> Tensor:
        """The relative distance of ``x`` from the solution, in the given units or the even ones. 0 if it is unknown."""
        error, norm = x.double() - self.x, lambda v: torch.linalg.vector_norm(v, dim=1)
        given = ratio(norm(error), norm(self.x))
        even = ratio(norm(error / self.program.columns), norm(self.x / self.program.columns))
        pull = self.program.first_step * norm(self.program.q)
        at_origin = norm(self.x / self.program.columns) <= 1e-6 * pull
        return torch.where(
            self.known, torch.where(at_origin, ratio(norm(error / self.program.columns), pull), given.maximum(even)), 0
        )

    def answer(self) -> tuple[Tensor, Vector | None]:
        """The solution, and its element of ``B``."""
        return self.x.to(self.like.dtype), self.B and self._of_B(self.y, self.x)

    def _of_B(self, y: Tensor, x: Tensor | None = None) -> Vector:
        assert self.B is not None
        parts = y.split(self.sizes, 1) if self.blocks else []
        own = [(piece, v) for piece, v in zip(self.blocks, parts, strict=True) if piece.letter == "B"]
        if self.B.L is not None:
            return from_leaves([v.to(self.like.dtype) for _, v in own], self.B.image(self.like))
        total = sum((v if piece.L is None else piece.L.adjoint(v) for piece, v in own), torch.zeros_like(self.x))
        for piece in self.quadratic:
            if piece.letter == "B" and x is not None:
                total = total + piece.operator.value_at_origin(self.like) + _product(piece.operator, x, self.like)
        return total.to(self.like.dtype)


def _pieces(term: Summand) -> list[Summand]:
    """A term split into its blocks and summands, with ``L*BL`` taken apart."""
    letter, A, L = term
    if L is not None:
        pairs = (
            zip(A.block_operators, maps, strict=True) if A.block_operators and (maps := L.stacked_maps()) else [(A, L)]
        )
        return [Summand(letter, *pair) for pair in pairs]
    return [Summand(letter, *(part.as_composition or [part])) for part in A.summands or [A]]


def _sparse(quadratic: list[Summand], maps: list[Any], x: Tensor) -> Sparse | None:
    from scipy import sparse

    n = x.shape[1]
    if not can_factor(x) or n <= 200 or any(isinstance(M, Tensor) for M in maps):
        return None
    forms: list[Any] = [piece.operator.sparse_part(x) for piece in quadratic]
    if any(form is None or (form.root.getnnz(1).astype(float) ** 2).sum() > MOST_ENTRIES for form in forms):
        return None
    P = sum((form.square + form.root.T @ form.root for form in forms), sparse.csr_matrix((n, n)))
    rows = [sparse.identity(n) if M is None else M for M in maps]
    return Sparse(P, sparse.vstack(rows or [sparse.csr_matrix((1, n))]))


def _dense(quadratic: list[Summand], maps: list[Any], x: Tensor) -> Dense | None:
    n = x.shape[1]
    if n > LARGEST or any(M is not None and M.shape[-2] * n > MOST_ENTRIES for M in maps):
        return None
    squares: list[Any] = [_or_probed(t.operator.dense_part(x), t.operator.linear_part(), x) for t in quadratic]
    identity = torch.eye(n, dtype=torch.float64, device=x.device)
    rows = [identity if M is None else M if isinstance(M, Tensor) else identity.new_tensor(M.toarray()) for M in maps]
    if any(M is None or M.is_complex() for M in (*squares, *rows)):
        return None
    batch = max((M.shape[:-2] for M in rows), default=())
    A = torch.cat([M.expand(*batch, -1, -1) for M in rows], -2) if rows else 0 * identity[:1]
    return Dense(*[M[0] if M.ndim == 3 and len(M) == 1 else M for M in (sum(squares, 0 * identity), A)])


def _or_probed(offered: Any, function: Any, like: Tensor) -> Any:
    """The matrix that was offered, or for a few unknowns the one that a linear function gives on the basis."""
    if offered is not None or like.shape[1] > FEW_UNKNOWNS:
        return offered
    basis = torch.eye(like.shape[1], dtype=like.dtype, device=like.device)
    columns = [function(row.expand_as(like).contiguous()) for row in basis]
    if not (isinstance(columns[0], Tensor) and columns[0].ndim == 2 and columns[0].is_floating_point()):
        return None
    return torch.stack(columns, 2).double()


def _product(A: MonotoneOperator, x: Tensor, like: Tensor) -> Tensor:
    M = A.dense_part(like) if x.shape[1] <= LARGEST else None
    return A.linear_part()(x.to(like.dtype)).double() if M is None else (M @ x[..., None])[..., 0]  # type: ignore[misc]


def _resolvent(A: MonotoneOperator, steps: Tensor) -> Callable[[Tensor], Tensor]:
    stepped = A.with_entry_steps(steps)
    return (lambda u: A.resolvent(u, steps[:, 0])) if stepped is None else lambda u: stepped.resolvent(u, 1.0)


def _is_spread(sizes: Tensor) -> bool:
    return bool((sizes.amax(-1) > SPREAD * torch.where(sizes > 0, sizes, torch.inf).amin(-1)).any())
