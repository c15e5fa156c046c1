"""Quadratic programs as a differentiable function of their data."""

from typing import Any

import torch
from torch import Tensor

from ...checks import refuse_mapping, require, warn_caller
from ...linear.sparse import SparseMatrix, is_sparse
from ...operators.closed_forms.held_matrix import is_monotone, multiply
from ...operators.closed_forms.sets import Box
from ...operators.closed_forms.sparse_affine import is_sparse_monotone
from ...precision import full_precision
from ...pullback import needs_gradient, refuse_tangent, with_pullback
from ...spaces import select
from ..engine.options import Options
from ..engine.shortfall import ConvergenceWarning, warn_unless_converged
from ..solver import Solution
from ..verdicts.backward_error import BackwardError
from .equilibrated_admm import given, origin, residuals, solve_program
from .fallback import NAME
from .polish import Point, active_rows, solve_conditions
from .program import Program, Rows
from .scaling import without_rounding
from .systems import Dense, Sparse
from .terms import given_pieces

SMALL = 20_000
"""Sparse matrices with no more entries than this, zeros included, are faster as dense ones."""


def solve_qp(
    P: Any,
    q: Tensor,
    A: Any,
    low: Tensor | float | None,
    high: Tensor | float | None,
    *,
    tol: float = 1e-6,
    max_iter: int = 20_000,
) -> Solution:
    """Minimise ``½xᵀPx + qᵀx`` subject to ``low ≤ Ax ≤ high``, for a batch.

    It runs `ADMM` in double precision on the equilibrated problem, adapts the step, and finishes on the active rows. A
    sample is solved when its primal residual, dual residual and duality gap are each at most ``tol`` times their terms,
    and its backward error is at most ``√tol``.
    ``x`` and ``dual`` are differentiable in all five arguments, through the optimality conditions.

    Args:
        P: ``(n, n)`` or ``(batch, n, n)``, dense, sparse or from SciPy. Its symmetric part must be semidefinite.
        q: ``(batch, n)``. The result has its dtype and device.
        A: ``(m, n)`` or ``(batch, m, n)``, likewise.
        low: ``(batch, m)``, ``(m,)`` or a number. ``−inf``, ``None`` or anything below −1e19 leaves a side open.
        high: likewise. Equal bounds make an equation.
        tol: the relative tolerance.
        max_iter: the most iterations.

    Returns:
        A `Solution`. Its ``dual`` has ``Px + q + Aᵀ·dual = 0``, and is positive where ``high`` binds. The certificate
        of an infeasible sample is a ``y`` with ``Aᵀy = 0`` and ``highᵀy₊ + lowᵀy₋ < 0``, and that of an unbounded one
        is a feasible direction along which the cost falls.

    Example:
        >>> sol = ts.solve_qp(torch.eye(2), torch.tensor([[-2.0, -2.0]]), torch.ones(1, 2), None, 1.0)
        >>> sol.x, sol.dual, sol.status
        (tensor([[0.5000, 0.5000]]), tensor([[1.5000]]), ['solved'])
    """
    options = Options(tol, max_iter)
    if not (isinstance(q, Tensor) and q.is_floating_point() and q.ndim == 2 and q.numel()):
        kind = f"{q.dtype} of shape {tuple(q.shape)}" if isinstance(q, Tensor) else type(q).__name__
        raise ValueError(f"q must be a real floating-point tensor of shape (batch, n), not {kind}.")
    for value in (P, q, A, low, high):
        if isinstance(value, Tensor) and value.layout == torch.strided:
            refuse_mapping(value, "solve_qp")
            refuse_tangent(value, "solve_qp")
    require(q.isfinite(), "q contains NaN or infinity.")
    P, A = _matrix(P, "P", q), _matrix(A, "A", q)
    if P.shape[-2] != P.shape[-1]:
        raise ValueError(f"P must be square, not of shape {tuple(P.shape)}.")
    if _is_triangular(P):
        warn_caller(
            "P is triangular, and is read as (P + Pᵀ)/2, which halves its entries off the diagonal. If it holds one "
            "triangle of a symmetric matrix, as OSQP takes it, pass P + Pᵀ − diag(P)."
        )
    shape = len(q), A.shape[-2]
    low, high = _bound(low, "low", -torch.inf, shape, q), _bound(high, "high", torch.inf, shape, q)
    crossed = (low > high) | (low == torch.inf) | (high == -torch.inf)
    if crossed.any():
        raise ValueError("The bounds are crossed: low > high in sample {}, row {}.".format(*crossed.nonzero()[0]))
    if not shape[1]:  # One open row stands for none.
        A, low = q.new_zeros(1, q.shape[1]), low.new_full((len(q), 1), -torch.inf)
        high = -low
    with full_precision(q.device):
        with torch.no_grad():
            matrices, wide = _matrices(P, A), q.double()
            rows = [Rows(Box(low.detach(), high.detach()).prepare(low), torch.zeros_like(low))]
            test = BackwardError(given_pieces(matrices, wide, rows), wide)
            values = P if isinstance(P, Tensor) else P.values
            eps = torch.finfo(torch.float32 if values.is_floating_point() and values.itemsize < 8 else wide.dtype).eps
            matrices, wide = without_rounding(matrices, wide, eps)
            program = Program(matrices, wide, rows, torch.finfo(q.dtype).eps)
            run, point = solve_program(
                program, test, origin(program), tol, torch.full_like(wide[:, 0], max_iter).long()
            )
            gap, run.error = residuals(program, point).gap, test(*given(program, point)).to(q.dtype)
        warn_unless_converged(run, options, "solve_qp")
        x, y = _differentiable(program, point, run.converged, P, q, A, low, high)
    run.residual, run.history = run.residual.to(q.dtype), [residual.to(q.dtype) for residual in run.history]
    run.hopeless = {n: (status, (v / v.abs().max()).to(q.dtype)) for n, (status, v) in run.hopeless.items()}
    return Solution.of(run, NAME, x.to(q.dtype), y[:, : shape[1]].to(q.dtype), run.point, gap.to(q.dtype))


def _matrix(M: Any, name: str, q: Tensor) -> Any:
    """A dense tensor, or a `SparseMatrix` that keeps the gradient of its entries."""
    if not (isinstance(M, Tensor) or is_sparse(M)):
        raise TypeError(f"{name} must be a tensor or a SciPy sparse matrix, not {type(M).__name__}.")
    batch, n = q.shape
    if len(M.shape) not in (2, 3) or M.shape[-1] != n or M.shape[:-2] not in ((), (1,), (batch,)):
        raise ValueError(f"{name} has shape {tuple(M.shape)}, which does not fit q of shape (batch, n) = {(batch, n)}.")
    if isinstance(M, Tensor) and M.device != q.device:
        raise ValueError(f"{name} is on device {M.device}, but q is on {q.device}.")
    if is_sparse(M) and (len(M.shape) == 3 or M.shape[0] * n <= SMALL or not q.is_cpu):
        M = M.to_dense() if isinstance(M, Tensor) else torch.from_numpy(M.toarray()).to(q.device)
    if is_sparse(M):
        try:
            sparse = SparseMatrix(M.detach() if isinstance(M, Tensor) else M)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from error
        M = sparse.replace(values=M.to_sparse_coo().coalesce().values()) if isinstance(M, Tensor) else sparse
    values = M if isinstance(M, Tensor) else M.values
    if values.is_complex():
        raise TypeError(f"{name} must be real, not {values.dtype}.")
    require(values.isfinite(), f"{name} contains NaN or infinity.")
    return M.squeeze(0) if isinstance(M, Tensor) and M.ndim == 3 else M


def _is_triangular(P: Any) -> bool:
    """Whether some sample's ``P`` has entries on one side of its diagonal only."""
    if isinstance(P, Tensor):
        return bool((P.triu(1).flatten(-2).any(-1) != P.tril(-1).flatten(-2).any(-1)).any())
    side = (P.columns - P.rows)[P.values != 0]
    return bool((side > 0).any() != (side < 0).any())


def _bound(value: Any, name: str, open_side: float, shape: tuple[int, int], q: Tensor) -> Tensor:
    bound = torch.as_tensor(open_side if value is None else value, dtype=torch.float64, device=q.device)
    if bound.shape not in ((), shape[1:], (1, shape[1]), shape):
        raise ValueError(f"{name} has shape {tuple(bound.shape)}, but (batch, rows of A) is {shape}.")
    require(~bound.isnan(), f"{name} contains NaN.")
    return torch.where(bound.abs() > 1e19, bound.detach().sign() * torch.inf, bound).expand(shape)


def _matrices(P: Any, A: Any) -> Dense:
    from scipy.sparse import csr_matrix

    refusal = "P is not positive semidefinite, so the problem is not convex."
    tensors = [M for M in (P, A) if isinstance(M, Tensor)]
    if len(tensors) == 2 or any(M.ndim == 3 for M in tensors):
        P, A = (M if isinstance(M, Tensor) else M.values.new_tensor(M.as_matrix().toarray()) for M in (P, A))
        require(is_monotone(P), refusal)
        return Dense((P.double() + P.double().mT) / 2, A.double())
    dtype = (P if isinstance(P, Tensor) else P.values).dtype
    P, A = (csr_matrix(M.double().numpy()) if isinstance(M, Tensor) else M.as_matrix() for M in (P, A))
    require(is_sparse_monotone(P, dtype), refusal)
    return Sparse((P + P.T) / 2, A)


def _differentiable(
    program: Program, point: Point, solved: Tensor, P: Any, q: Tensor, A: Any, low: Tensor, high: Tensor
) -> tuple[Tensor, Tensor]:
    """``x`` and ``y`` in the given units. With both held fixed, the differential of the conditions gives theirs."""
    D, E, c = program.columns, program.rows, program.cost
    x, y, active = D * point.x, E * point.y / c, active_rows(program, point)
    if not needs_gradient(q, low, high, *[M if isinstance(M, Tensor) else M.values for M in (P, A)]):
        return x, y

    def times(M: Any, v: Tensor, adjoint: bool = False) -> Tensor:
        if isinstance(M, Tensor):
            return multiply(M.double().mT if adjoint else M.double(), v)
        return M.adjoint(v) if adjoint else M(v)

    # An equation's two bounds share its gradient, so that one tensor given as both gets it whole.
    side = torch.where(low == high, (low + high) / 2, torch.where(y > 0, high, low))
    force = -((times(P, x) + times(P, x, True)) / 2 + q + times(A, y, True))
    slack = torch.where(active, side - times(A, x), 0)

    def pullback(gx: Tensor, gy: Tensor) -> list[Tensor]:
        for g in (gx, gy):
            refuse_mapping(g, "The backward pass of solve_qp")
        gx, gy = D * gx, E * gy * active / c
        u, v, settled = solve_conditions(program.matrices, active, gx, gy, 0 * gx, 0 * gy)
        wrong = ~settled
        if (wrong & solved).any():
            message = "The solution of solve_qp is not isolated in some samples, so they have no gradient and get 0."
            warn_caller(f"{message} A small multiple of the identity added to P makes it so.", ConvergenceWarning)
        return [select(solved & ~wrong, t, torch.zeros_like(t)) for t in (c * D * u, E * v)]

    x, y = with_pullback([x, y], [force, slack], pullback, "solve_qp")
    return x, y
