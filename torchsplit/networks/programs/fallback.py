"""A method's problem as a `Program`, so that the program solver can take the samples that the method has left."""

from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...component import Component
from ...linear.dense import LARGEST
from ...linear.factored import can_factor
from ...operators.calculus.shifted import Shifted
from ...operators.closed_forms.flats import AffineSet, HalfSpace, Hyperplane
from ...operators.closed_forms.sets import Box, Simplex
from ...operators.coefficients import spread
from ...spaces import Blocks, Vector, zeros_like
from ..engine.run import Run, Status
from ..verdicts.pieces import Piece, by_entries
from .optimality import given, origin
from .program import Program, Rows
from .scaling import Scaling
from .solver import solve_program
from .systems import Dense, Sparse
from .terms import Map

NAME = "program solver"
MOST_ENTRIES = 2**24
FEW_UNKNOWNS, SPARSE_FROM = 64, 200


class _Block(NamedTuple):
    """An operator of a piece, behind a matrix. ``own`` says whether that is the piece's ``L``. ``None`` is ``Id``."""

    piece: Piece
    operator: Any
    like: Tensor
    matrix: Any
    own: bool


class Fallback:
    """Holds a problem ``½xᵀPx + qᵀx + Σgₖ(Aₖx)`` over real vectors. No matrix is formed until a sample needs it."""

    def __init__(self, pieces: list[Piece], like: Vector) -> None:
        self.pieces, self.like = pieces, like

    @cached_property
    def form(self) -> tuple[Program, list[_Block]] | None:
        """The program and its blocks, or ``None`` if the terms do not offer that."""
        x, n, eps = self.like, self.like[0].numel(), torch.finfo(self.like.dtype).eps
        quadratic, blocks = [], []
        for piece in self.pieces:
            for T in [part for whole in piece.smooth for part in whole.summands or [whole]] + [piece.kink] * bool(
                piece.kink
            ):
                if piece.L is None and T.is_subdifferential and T.linear_part() is not None:
                    quadratic.append(T)
                elif type(T) is Simplex and piece.L is None and any(_is_nonnegative(p, x) for p in self.pieces):
                    blocks.append(_sums(piece, T, x))
                else:
                    blocks.append(_block(piece, T, x))
        if any(block is None for block in blocks):
            return None
        pulls = [T.value_at_origin(x).reshape(len(x), n) for T in quadratic]
        q, maps = sum(pulls, x.new_zeros(len(x), n, dtype=torch.float64)), [block.matrix for block in blocks]
        # A sum of squares is bounded below, however nearly singular it is.
        falling = sum((pull for pull, T in zip(pulls, quadratic, strict=True) if not T.as_measurement), 0 * q)
        if (matrices := _sparse(quadratic, maps, x) or _dense(quadratic, maps, x)) is None:
            return None
        rows = [Rows(block.operator, block.like) for block in blocks] or [Rows(Box().prepare(q[:, :1]), 0 * q[:, :1])]
        rounded = all(T.slope is not None or not T.as_measurement for T in quadratic)
        program = Program(Scaling(matrices, [(block.size, block.group) for block in rows], eps * rounded), q, rows, eps)
        program.falling = program.may_fall * (program.q + program.cost * program.columns * (falling - q))
        return program, blocks

    def solve(self, x: Tensor, tol: float, budget: Tensor) -> tuple[Run, Tensor, Vector | None]:
        """The solver's run from ``x``, its answer and that answer's element of ``B``."""
        assert self.form is not None
        program = self.form[0]
        start = origin(program, x.double().nan_to_num(0, 0, 0).reshape(len(x), -1))
        # It aims well below the tolerance, since the problems that reach it are those that magnify an error.
        run, point, _ = solve_program(
            program.parts(), start, program.first_step, max(min(tol / 1000, 1e-8), 1e-12), budget
        )
        for n, (status, v) in run.hopeless.items():
            v = (v / v.norm()).expand(len(x), -1)
            if status == Status.UNBOUNDED:
                run.hopeless[n] = status, v[n].reshape(x.shape[1:]).to(x.dtype)
            elif (dual := self._dual(v.split(program.sizes, 1))) is not None:
                run.hopeless[n] = status, dual[n] if isinstance(dual, Tensor) else [block[n] for block in dual]
        x, ys = given(program, point)
        x = x.reshape(self.like.shape).to(self.like.dtype)
        return run, x, self._dual(ys, x)

    def _dual(self, ys: Any, x: Tensor | None = None) -> Vector | None:
        """The multipliers of each piece of ``B``, with the value of its quadratic terms at ``x``."""
        assert self.form is not None
        duals = []
        for piece in (piece for piece in self.pieces if piece.letter == "B"):
            total = zeros_like(piece.image(self.like))
            for block, y in zip(self.form[1], ys, strict=False):
                if block.piece is piece:
                    rows = y if block.own else Map(_matrices(block.matrix)).adjoint(y)
                    total = total + rows.reshape(total.shape).to(total.dtype)
            affine = [T for T in piece.smooth if piece.L is None and x is not None and T.linear_part() is not None]
            duals.append((piece.block, sum([T(x) for T in affine], total)))
        return None if not duals else duals[0][1] if duals[0][0] is None else Blocks([v for _, v in duals])


def may_fall_back(pieces: list[Piece], x: Vector) -> bool:
    """What can be told without forming a matrix."""
    real = isinstance(x, Tensor) and x.ndim > 1 and x.is_floating_point() and x.device.type != "mps"
    operators = [T for piece in pieces for T in (*piece.smooth, piece.kink) if T is not None]
    return real and all(piece.partner is None for piece in pieces) and all(T.is_subdifferential for T in operators)


def _block(piece: Piece, T: Any, x: Tensor) -> Any:
    L, own, batch = piece.L, True, len(x)
    if L is None and type(T) in (HalfSpace, Hyperplane, AffineSet) and (type(T) is not AffineSet or x.ndim == 2):
        if type(T) is AffineSet:
            M, high = T.M.double(), torch.as_tensor(T.b, dtype=torch.float64, device=x.device)
        else:
            normal = T.normal[:1] if T.normal.stride(0) == 0 else T.normal
            M, high = normal.reshape(len(normal), 1, -1).double(), T.offset.double().reshape(-1, 1)
        like = M.new_zeros(batch, M.shape[-2])
        box = Box(None if type(T) is HalfSpace else high + like, high + like)
        return _Block(piece, box.prepare(like), like, M.squeeze(0) if M.ndim == 3 else M, False)
    if L is None and T.as_composition:
        (T, L), own = T.as_composition, False
    # Only the library's closed forms follow a dtype, and each of those is convex by itself.
    exact = all(type(m) is Shifted or getattr(m, "follows_dtype", not isinstance(m, Component)) for m in T.modules())
    image = x if L is None else L(x)
    if not (exact and T.has_resolvent and isinstance(image, Tensor) and image.is_floating_point()):
        return None
    M = None if L is None else _matrix(L.as_matrix, L, x)
    like = torch.zeros_like(image, dtype=torch.float64)
    return None if L is not None and M is None else _Block(piece, T.prepare(like), like, M, own)


def _is_nonnegative(piece: Piece, x: Tensor) -> bool:
    """Whether this piece keeps each entry of ``x`` from being negative."""
    J = piece.L is None and piece.kink is not None and by_entries(piece.kink, torch.full_like(x, 1e-30))
    return bool(J and (J(torch.full_like(x, -1.0)) >= 0).all())


def _sums(piece: Piece, T: Any, x: Tensor) -> _Block:
    """A simplex as its sums alone. Where ``x ≥ 0`` is stated twice, the multipliers of tiny entries barely move."""
    from scipy import sparse

    total = torch.zeros_like(x, dtype=torch.float64).sum(T._dims, keepdim=True) + spread(T.total, x)
    rows = torch.arange(total[0].numel()).view(total.shape[1:]).expand(x.shape[1:]).flatten().numpy()
    M, total = sparse.csr_matrix(([1.0] * len(rows), (rows, range(len(rows))))), total.flatten(1)
    return _Block(
        piece, Box(total, total).prepare(total), 0 * total, M if x.is_cpu else total.new_tensor(M.toarray()), False
    )


def _matrices(M: Any) -> Dense:
    return Dense(None, M) if isinstance(M, Tensor) else Sparse(M[:0], M)


def _sparse(quadratic: list[Any], maps: list[Any], x: Tensor) -> Sparse | None:
    from scipy import sparse

    n, flat = x[0].numel(), x.reshape(len(x), -1)
    dense = [M for M in maps if isinstance(M, Tensor)]
    if not can_factor(x) or n <= SPARSE_FROM or any(M.ndim == 3 or len(M) > 8 for M in dense):
        return None
    forms: list[Any] = [T.sparse_part(flat) if n == x.shape[-1] or T.slope is not None else None for T in quadratic]
    if any(form is None or (form.root.getnnz(1).astype(float) ** 2).sum() > MOST_ENTRIES for form in forms):
        return None
    P = sum((form.square + form.root.T @ form.root for form in forms), sparse.csr_matrix((n, n)))
    rows = [
        sparse.identity(n) if M is None else sparse.csr_matrix(M.numpy() if isinstance(M, Tensor) else M) for M in maps
    ]
    return Sparse(P, sparse.vstack(rows or [sparse.csr_matrix((1, n))]))


def _dense(quadratic: list[Any], maps: list[Any], x: Tensor) -> Dense | None:
    n, plain = x[0].numel(), all(M is None for M in maps) and all(T.slope is not None for T in quadratic)
    if n > (SPARSE_FROM if plain else LARGEST) or any(M is not None and M.shape[-2] * n > MOST_ENTRIES for M in maps):
        return None
    flat, identity = x.reshape(len(x), -1), torch.eye(n, dtype=torch.float64, device=x.device)
    squares = [_matrix(T.dense_part, T.linear_part(), x if T.slope is None else flat) for T in quadratic]
    rows = [identity if M is None else M if isinstance(M, Tensor) else identity.new_tensor(M.toarray()) for M in maps]
    if any(M is None or M.is_complex() for M in (*squares, *rows)):
        return None
    batch = max((M.shape[:-2] for M in rows), default=())
    P, A = sum(squares, 0 * identity), torch.cat([M.expand(*batch, -1, -1) for M in rows or [0 * identity[:1]]], -2)
    return Dense(*[M[0] if M.ndim == 3 and (M[0] == M).all() else M for M in ((P + P.mT) / 2, A)])


def _matrix(offer: Any, function: Any, like: Tensor) -> Any:
    """The matrix that is offered along the last axis, or for a few unknowns the one that a function gives."""
    n = like[0].numel()
    offered = offer(like) if n == like.shape[-1] else None
    if offered is not None or n > FEW_UNKNOWNS:
        return offered
    basis = torch.eye(n, dtype=like.dtype, device=like.device).reshape(n, *like.shape[1:])
    return torch.stack([function(e.expand_as(like).contiguous()).reshape(len(like), -1) for e in basis], 2).double()
