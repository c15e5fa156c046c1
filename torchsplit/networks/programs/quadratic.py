"""Quadratic programs as a differentiable function of their data."""

from typing import Any

import torch
from torch import Tensor, nn

from ...checks import refuse_mapping, require, warn_caller
from ...component import hold
from ...default_device import cpu_by_default
from ...linear.sparse import SparseMatrix, is_sparse
from ...pullback import refuse_tangent
from ..engine.options import Options
from ..engine.shortfall import warn_unless_converged
from ..solver import Solution
from .layer import Data, Kept, Matrix, Template, solution, solve_data, warm_point, workplace
from .unrolled import UnrolledProgram

SMALL = 20_000
"""Sparse matrices with no more entries than this, zeros included, are faster as dense ones."""

Bound = Tensor | float | None


class QuadraticProgram(nn.Module):
    """Minimises ``½xᵀPx + qᵀx`` subject to ``low ≤ Ax ≤ high``, for batches of ``q`` and bounds.

    Matrices that the samples share are scaled and factorised at the first call, and again only if they change.
    The solution and its dual are differentiable in all five.

    Args:
        P: ``(n, n)`` or ``(batch, n, n)``, dense, sparse or from SciPy. Its symmetric part must be semidefinite.
        A: ``(m, n)`` or ``(batch, m, n)``, likewise. Either may be an `nn.Parameter`.

    Example:
        >>> qp = ts.QuadraticProgram(torch.eye(2), torch.ones(1, 2))
        >>> sol = qp(torch.tensor([-2.0, -2.0]), None, torch.tensor([[1.0], [3.0]]))
        >>> sol.x
        tensor([[0.5000, 0.5000],
                [1.5000, 1.5000]])
        >>> qp(torch.tensor([-2.0, -2.0]), None, torch.tensor([[1.0], [3.0]]), warm_start=sol).iterations
        tensor([1, 1])
    """

    P: Any
    A: Any
    _name, _gives_tuple = "QuadraticProgram", False

    def __init__(self, P: Any, A: Any) -> None:
        super().__init__()
        P, A = _checked(P, "P"), _checked(A, "A")
        batches = {M.shape[0] for M in (P, A) if len(M.shape) == 3} - {1}
        if P.shape[-2] != P.shape[-1]:
            raise ValueError(f"P must be square, not of shape {tuple(P.shape)}.")
        if P.shape[-1] != A.shape[-1] or len(batches) > 1:
            raise ValueError(f"P has shape {tuple(P.shape)}, which does not fit A of shape {tuple(A.shape)}.")
        if _is_triangular(_usable(P, isinstance(P, Tensor) and P.ndim == 3)):
            warn_caller(
                "P is triangular, and is read as (P + Pᵀ)/2, which halves its entries off the diagonal. If it holds "
                "one triangle of a symmetric matrix, as OSQP takes it, pass P + Pᵀ − diag(P)."
            )
        hold(self, "P", P)
        hold(self, "A", A)
        self._kept = Kept()

    def forward(
        self,
        q: Tensor,
        low: Bound = None,
        high: Bound = None,
        *,
        tol: float = 1e-6,
        max_iter: int = 20_000,
        warm_start: Any = None,
        polish: bool = True,
    ) -> Solution:
        """Solve a batch.

        A sample is solved when its primal residual, dual residual and duality gap are each at most ``tol`` times their
        terms, and its backward error is at most ``√tol``.

        Args:
            q: ``(batch, n)``, or ``(n,)`` if the samples share it. The result has its dtype and device.
            low: ``(batch, m)``, ``(m,)`` or a number. ``−inf``, ``None`` or anything below −1e19 leaves a side open.
            high: likewise. Equal bounds make an equation.
            tol: the relative tolerance.
            max_iter: the most iterations.
            warm_start: an earlier `Solution`, a guess of ``x``, or one of ``(x, dual)``.
            polish: finish by solving the optimality conditions on the active rows. Without it, only ADMM runs.

        Returns:
            A `Solution`. Its ``dual`` has ``Px + q + Aᵀ·dual = 0``, and is positive where ``high`` binds. The
            certificate of an infeasible sample is a ``y`` with ``Aᵀy = 0`` and ``highᵀy₊ + lowᵀy₋ < 0``, and that of an
            unbounded one is a feasible direction along which the cost falls.
        """
        if torch.compiler.is_dynamo_compiling():
            keywords = {"tol": tol, "max_iter": max_iter, "warm_start": warm_start, "polish": polish}
            return torch.compiler.disable(self.forward)(q, low, high, **keywords)
        if torch.compiler.is_exporting():
            raise RuntimeError(
                "A solve stops by the values that it meets, so it cannot be exported. Export .unrolled()."
            )
        for value in (self.P, q, self.A, low, high):
            if isinstance(value, Tensor) and value.layout == torch.strided:
                refuse_mapping(value, self._name)
                refuse_tangent(value, self._name)
        options, sparse = Options(tol, max_iter), _stays_sparse(self.P, self.A)
        data = self._data((q, low, high), workplace(_checked_cost(q).device, sparse), torch.float64, sparse)
        eps = torch.finfo(self._precision(())).eps, torch.finfo(q.dtype).eps
        start = warm_point(warm_start, data) if self.A.shape[-2] else []
        run, x, y, state, gap = solve_data(data, self._kept, eps, options, polish, start, self._name)
        warn_unless_converged(run, options, self._name)
        return solution(run, x, y[:, : self.A.shape[-2]], state, gap, q)

    def unrolled(
        self, depth: int, *, start: nn.Module | None = None, equations: Tensor | None = None
    ) -> UnrolledProgram:
        """A network of ``depth`` iterations with learnable steps. ``net(q, low, high)`` gives ``x``.

        Args:
            depth: the number of iterations.
            start: a module from which the start is learned. It gets ``q``, ``low`` and ``high`` side by side, of shape
                ``(batch, n + 2m)`` and with 0 for an open side, and gives any number of features for each sample.
            equations: a Boolean mask of the rows that are equations in every call, and that the output meets exactly.
                By default they are the rows whose bounds are equal throughout the first call.
        """
        return UnrolledProgram(self, depth, start, self.A.shape[-1] + 2 * self.A.shape[-2], equations)

    def _solve(self, *values: Any, **options: Any) -> Solution:
        return self.forward(*values, **options)

    @property
    def _shape(self) -> tuple[int, int]:
        return max(self.A.shape[-2], 1), self.A.shape[-1]

    def _in_order(self, q: Tensor, low: Bound = None, high: Bound = None) -> tuple[Any, ...]:
        return q, low, high

    def _like(self, values: Any) -> Tensor:
        return _checked_cost(values[0]).new_empty(0)

    def _precision(self, values: Any) -> torch.dtype:
        """That in which ``P`` was given."""
        entries = self.P.values if isinstance(self.P, SparseMatrix) else self.P
        return torch.float32 if entries.is_floating_point() and entries.itemsize < 8 else torch.float64

    def _features(self, values: Any, data: Data) -> Tensor:
        sides = [torch.where(side.abs() < torch.inf, side, 0) for side in (data.low, data.high) if self.A.shape[-2]]
        return torch.cat([data.q, *sides], 1)

    def _outputs(self, values: Any, x: Tensor, y: Tensor) -> list[Tensor]:
        return [x]

    def _template(self) -> Template:
        (m, n), cpu = self._shape, torch.device("cpu")
        # Whether a matrix needs a gradient at this moment is no guide: a frozen copy must be the same network.
        fixed = [not isinstance(M, nn.Parameter) and len(M.shape) == 2 and M.shape[0] > 0 for M in (self.P, self.A)]
        P, A = (
            _usable(M, True, cpu).double() if known else torch.zeros(rows, n, dtype=torch.float64, device=cpu)
            for M, known, rows in zip((self.P, self.A), fixed, (n, m), strict=True)
        )
        return Template(P, A, torch.full((m,), fixed[1], device=cpu), [(m, 1)], all(fixed))

    def _data(self, values: Any, device: torch.device, dtype: torch.dtype, sparse: bool = False) -> Data:
        """The checked data of a call."""
        q, low, high = values
        m, n = self.A.shape[-2:]
        if _checked_cost(q).shape[-1] != n:
            raise ValueError(f"P has shape {tuple(self.P.shape)}, which does not fit q of shape {tuple(q.shape)}.")
        require(q.isfinite(), "q contains NaN or infinity.")
        for name, M in (("P", self.P), ("A", self.A)):
            if isinstance(M, Tensor) and M.device != q.device:
                raise ValueError(f"{name} is on device {M.device}, but q is on {q.device}.")
        P, A = (_usable(M, not sparse, device) for M in (self.P, self.A))
        low, high = _bound(low, "low", -torch.inf, m, device, dtype), _bound(high, "high", torch.inf, m, device, dtype)
        q = q.to(device).to(dtype).reshape(-1, n)
        sizes = {"q": q.shape[0], "low": low.shape[0], "high": high.shape[0]}
        sizes |= {name: M.shape[0] for name, M in (("P", P), ("A", A)) if len(M.shape) == 3}
        batch = next((size for size in sizes.values() if size != 1), 1)
        for name, size in sizes.items():
            if size != 1 and size != batch:
                raise ValueError(f"{name} has shape ({size}, ...), but the batch of the other data is {batch}.")
        for name, M in (("P", P), ("A", A)):
            require((M if isinstance(M, Tensor) else M.values).isfinite(), f"{name} contains NaN or infinity.")
        sound = (low <= high) & (low < torch.inf) & (high > -torch.inf)
        require(
            sound, "The bounds are crossed:", lambda: "low > high in sample {}, row {}.".format(*(~sound).nonzero()[0])
        )
        if not m:  # One open row stands for none.
            A, low, high = q.new_zeros(1, n), q.new_full((1, 1), -torch.inf), q.new_full((1, 1), torch.inf)
        return Data(P, q.expand(batch, -1), A, low.expand(batch, -1), high.expand(batch, -1))


def solve_qp(
    P: Any, q: Tensor, A: Any, low: Bound, high: Bound, *, tol: float = 1e-6, max_iter: int = 20_000
) -> Solution:
    """Minimise ``½xᵀPx + qᵀx`` subject to ``low ≤ Ax ≤ high``, for a batch. It is one call of a `QuadraticProgram`.

    ``x`` and ``dual`` are differentiable in all five arguments, through the optimality conditions.

    Args:
        P: ``(n, n)`` or ``(batch, n, n)``, dense, sparse or from SciPy. Its symmetric part must be semidefinite.
        q: ``(batch, n)``. The result has its dtype and device.
        A: ``(m, n)`` or ``(batch, m, n)``, likewise.
        low: ``(batch, m)``, ``(m,)`` or a number. ``−inf``, ``None`` or anything below −1e19 leaves a side open.
        high: likewise. Equal bounds make an equation.
        tol: the relative tolerance.
        max_iter: the most iterations.

    Example:
        >>> sol = ts.solve_qp(torch.eye(2), torch.tensor([[-2.0, -2.0]]), torch.ones(1, 2), None, 1.0)
        >>> sol.x, sol.dual, sol.status
        (tensor([[0.5000, 0.5000]]), tensor([[1.5000]]), ['solved'])
    """
    if _checked_cost(q).ndim != 2:
        raise ValueError(f"q must be a real floating-point tensor of shape (batch, n), not {tuple(q.shape)}.")
    qp = QuadraticProgram(P, A)
    qp._name = "solve_qp"
    return qp(q, low, high, tol=tol, max_iter=max_iter)


def _checked_cost(q: Any) -> Tensor:
    if not (isinstance(q, Tensor) and q.is_floating_point() and q.ndim in (1, 2) and 0 not in q.shape):
        kind = f"{q.dtype} of shape {tuple(q.shape)}" if isinstance(q, Tensor) else type(q).__name__
        raise ValueError(f"q must be a real floating-point tensor of shape (batch, n), not {kind}.")
    return q


@cpu_by_default()
def _checked(M: Any, name: str) -> Any:
    """A tensor, or a `SparseMatrix` for a sparse matrix that needs no gradient."""
    if not (isinstance(M, Tensor) or is_sparse(M)):
        raise TypeError(f"{name} must be a tensor or a SciPy sparse matrix, not {type(M).__name__}.")
    if len(M.shape) not in (2, 3) or not M.shape[-1]:
        raise ValueError(f"{name} has shape {tuple(M.shape)}, but must be a matrix or a batch of them.")
    if M.is_complex() if isinstance(M, Tensor) else M.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not {M.dtype}.")
    if not is_sparse(M) or (isinstance(M, Tensor) and (M.requires_grad or M.ndim == 3)):
        return M
    try:
        return SparseMatrix(M.detach().cpu() if isinstance(M, Tensor) else M) if M.shape[0] else _NoRows(M.shape)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error


class _NoRows(nn.Module):
    """A sparse matrix without rows, which belongs to no device."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.shape, self.values = tuple(shape), torch.zeros(0)


def _stays_sparse(P: Any, A: Any) -> bool:
    large = [(not isinstance(M, Tensor) or is_sparse(M)) and M.shape[-2] * M.shape[-1] > SMALL for M in (P, A)]
    return any(large) and all(len(M.shape) == 2 or M.shape[0] == 1 for M in (P, A))


def _usable(M: Any, dense: bool, device: torch.device | None = None) -> Matrix:
    """A dense tensor, or a `SparseMatrix` that keeps the gradient of its entries."""
    if isinstance(M, _NoRows):
        return M
    if isinstance(M, Tensor):
        if not is_sparse(M) or dense or M.ndim == 3 or not M.shape[0]:
            M = (M.to_dense() if is_sparse(M) else M).to(device)
            return M.squeeze(0) if M.ndim == 3 else M
        M = M.cpu().to_sparse_coo().coalesce()
        return SparseMatrix(M.detach()).replace(values=M.values())
    rows, columns, values = M.rows.to(device), M.columns.to(device), M.values
    values = (values.float() if device is not None and workplace(device, False) != device else values).to(device)
    if dense:
        return values.new_zeros(M.shape).index_put((rows, columns), values)
    return M.replace(rows=rows, columns=columns, values=values)


def _is_triangular(P: Any) -> bool:
    """Whether some sample's ``P`` has entries on one side of its diagonal only."""
    if isinstance(P, Tensor):
        refuse_mapping(P, "A quadratic program")
        return bool((P.triu(1).flatten(-2).any(-1) != P.tril(-1).flatten(-2).any(-1)).any())
    side = (P.columns - P.rows)[P.values != 0]
    return bool((side > 0).any() != (side < 0).any())


def _bound(value: Any, name: str, open_side: float, m: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    value = open_side if value is None else value
    bound = (
        value.to(device).to(dtype) if isinstance(value, Tensor) else torch.as_tensor(value, dtype=dtype, device=device)
    )
    if bound.ndim > 2 or bound.shape[-1:] not in ((), (m,)) or (bound.ndim == 2 and not bound.shape[0]):
        raise ValueError(f"{name} has shape {tuple(bound.shape)}, but (batch, rows of A) is (batch, {m}).")
    require(~bound.isnan(), f"{name} contains NaN.")
    bound = torch.where(bound > 1e19, torch.inf, torch.where(bound < -1e19, -torch.inf, bound))
    return bound if bound.ndim == 2 else bound.expand(1, m)
