"""A conic program as a differentiable function of its data. Both public layers are fronts of this."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from ...checks import refuse_mapping, require, warn_caller
from ...default_device import cpu_by_default
from ...linear.inputs import is_transformed
from ...operators.calculus.shifted import Shifted
from ...operators.closed_forms.held_matrix import is_monotone, multiply
from ...operators.closed_forms.sets import Box
from ...operators.closed_forms.sparse_affine import is_sparse_monotone
from ...precision import full_precision, has_double
from ...pullback import needs_gradient, with_pullback
from ...spaces import select
from ..engine.options import Options
from ..engine.run import Run
from ..engine.shortfall import ConvergenceWarning
from ..solver import Solution
from .cones import Cones
from .derivative import adjoint_state
from .fallback import NAME
from .optimality import backward_error, origin, residuals
from .program import Program, Rows, quantised
from .scaling import Scaling
from .solver import Outcome, Parts, solve_program
from .systems import Dense, Sparse

Matrix: TypeAlias = Any
"""A dense tensor or a `SparseMatrix`."""


class Data(NamedTuple):
    """``min ½xᵀPx + qᵀx`` with ``low ≤ Ax ≤ high`` in the first rows, and ``Ax − low`` in the cones in the others.

    The vectors have a batch axis. A dense matrix has one unless the samples share it.
    """

    P: Matrix
    q: Tensor
    A: Matrix
    low: Tensor
    high: Tensor
    cones: Sequence[Cones] = ()

    @property
    def groups(self) -> list[tuple[int, int]]:
        """Those of `Scaling`."""
        return groups_of(self.low.shape[1], self.cones)


class Template(NamedTuple):
    """What is known of a layer's dense matrices before a call, in double precision on the CPU.

    Attributes:
        P, A: with zeros in place of what may change.
        steady: the rows of ``A`` that do not.
        is_constant: whether nothing does.
    """

    P: Tensor
    A: Tensor
    steady: Tensor
    groups: list[tuple[int, int]]
    is_constant: bool


def groups_of(rows: int, cones: Sequence[Cones]) -> list[tuple[int, int]]:
    """The groups of `Scaling`, for a box and then these cones."""
    boxed = rows - sum(block.size for block in cones)
    return [(boxed, 1)] * (boxed > 0) + [(block.size, block.size // block.shape[0]) for block in cones]


class Kept:
    """The last `Scaling`, with copies of its matrices. It serves equal values only, so it cannot go stale."""

    entry: tuple[Any, list[Tensor], Scaling] | None = None

    def scaling(self, data: Data, eps: float) -> Scaling:
        """That of these matrices. It is kept if the samples share them."""
        tensors = [
            t for M in (data.P, data.A) for t in ([M] if isinstance(M, Tensor) else [M.rows, M.columns, M.values])
        ]
        if is_transformed() or any(t.ndim == 3 for t in tensors):
            return Scaling(_matrices(data.P, data.A, eps), data.groups, eps)
        key, entry = (eps, [(t.dtype, t.device) for t in tensors], torch.is_inference_mode_enabled()), self.entry
        if entry is None or entry[0] != key or not all(map(torch.equal, entry[1], tensors)):
            scaling = Scaling(_matrices(data.P, data.A, eps), data.groups, eps)
            entry = self.entry = key, [t.detach().clone() for t in tensors], scaling
        return entry[2]

    def __reduce__(self) -> tuple[Any, ...]:
        return Kept, ()


def workplace(device: torch.device, sparse: bool) -> torch.device:
    """Where a program is solved: on the CPU if it is sparse, or if the data's device has no double precision."""
    return device if has_double(device) and not sparse else torch.device("cpu")


def solve_data(
    data: Data, kept: Kept, eps: tuple[float, float], options: Options, polish: bool, start: Sequence[Tensor], name: str
) -> tuple[Run, Tensor, Tensor, list[Tensor], Tensor]:
    """The run, the differentiable ``x`` and ``y``, the state and the gap.

    Args:
        data: on their `workplace`, with the vectors in double precision.
        kept: the caller's.
        eps: the precisions in which ``P`` and the rest were given.
        options: the tolerance and the most iterations.
        polish: whether to finish by second-order steps.
        start: ``x``, ``y`` and the step, or the first few of them.
        name: the caller's, for warnings.
    """
    with full_precision(data.q.device), cpu_by_default():
        with torch.no_grad():
            program = Program(kept.scaling(data, eps[0]), data.q.detach(), _blocks(data), eps[1])
            parts, step = program.parts(), program.first_step
            if len(start) > 2:
                step = quantised(start[2].clamp(1e-8 * step, 1e8 * step))
            budget = torch.full_like(step, options.max_iter, dtype=torch.int64)
            outcome = solve_program(
                parts, origin(program, *start[:2]), step, options.tol, budget, polish, warm=len(start) > 1
            )
            run, point, step = outcome
            if not run.converged.all():
                run.error = backward_error(program, point)
            x, y = program.columns * point.x, program.rows * point.y / program.cost
            gap = residuals(program, point).gap
        return run, *_differentiable(data, program, parts, outcome, x, y, name), [x.clone(), y.clone(), step], gap


def solution(run: Run, x: Any, y: Tensor, state: list[Tensor], gap: Tensor, like: Tensor) -> Solution:
    """The report, in the precision and on the device of ``like``."""

    def fitted(t: Tensor) -> Tensor:
        return (t.to(like.dtype) if t.is_floating_point() else t).to(like.device)

    assert run.error is not None
    run.converged, run.iterations, run.residual, run.error = map(
        fitted, (run.converged, run.iterations, run.residual, run.error)
    )
    run.history = list(fitted(torch.stack(run.history)))
    run.hopeless = {n: (status, fitted(v / v.abs().max())) for n, (status, v) in run.hopeless.items()}
    x = fitted(x) if isinstance(x, Tensor) else list(map(fitted, x))
    return Solution.of(run, NAME, x, fitted(y), list(map(fitted, state)), fitted(gap))


def warm_point(warm_start: Any, data: Data) -> list[Tensor]:
    """A `Solution`, its state, ``(x, dual)`` or ``x`` as the ``start`` of `solve_data`."""
    given = warm_start.state if isinstance(warm_start, Solution) else warm_start
    given = [] if given is None else [given] if isinstance(given, Tensor) else given
    if not isinstance(given, list | tuple) or len(given) > 3 or not all(isinstance(t, Tensor) for t in given):
        raise TypeError(f"warm_start must be a Solution, a tensor x or a pair (x, dual), not {type(given).__name__}.")
    start, shapes = [], (data.q.shape, data.low.shape, data.q.shape[:1])
    for t, shape, name in zip(given, shapes, ("x", "dual", "step"), strict=False):
        if t.shape not in (shape, (1, *shape[1:])):
            raise ValueError(
                f"The {name} of warm_start has shape {tuple(t.shape)}, but this call needs {tuple(shape)}."
            )
        require(t.isfinite(), f"The {name} of warm_start contains NaN or infinity.")
        start.append(t.detach().to(data.q.device).double().expand(shape))
    return start


def _blocks(data: Data) -> list[Rows]:
    sizes = [size for size, _ in data.groups]
    lows, blocks = data.low.detach().split(sizes, 1), []
    if len(sizes) > len(data.cones):
        blocks.append(Rows(Box(lows[0], data.high.detach()[:, : sizes[0]]).prepare(lows[0]), torch.zeros_like(lows[0])))
    for cones, apex in zip(data.cones, lows[len(blocks) :], strict=True):
        apex = apex.unflatten(1, cones.shape)
        blocks.append(Rows(Shifted(cones.operator, center=apex).prepare(apex), torch.zeros_like(apex)))
    return blocks


def _matrices(P: Any, A: Any, eps: float) -> Dense:
    from scipy.sparse import csr_matrix

    refusal, dtype = (
        "P is not positive semidefinite, so the problem is not convex.",
        torch.float64 if eps < 1e-10 else torch.float32,
    )
    if isinstance(P, Tensor) and isinstance(A, Tensor):
        require(is_monotone(P.to(dtype)), refusal)
        return Dense((P.double() + P.double().mT) / 2, A.to(torch.float64, copy=True))
    P, A = (csr_matrix(M.detach().double().numpy()) if isinstance(M, Tensor) else M.as_matrix() for M in (P, A))
    require(is_sparse_monotone(P, dtype), refusal)
    return Sparse((P + P.T) / 2, A)


def _differentiable(
    data: Data, program: Program, parts: Parts, outcome: Outcome, x: Tensor, y: Tensor, name: str
) -> tuple[Tensor, Tensor]:
    """With ``x`` and ``y`` held fixed, the differential of the optimality conditions gives theirs."""
    (P, q, A, low, high, _), (run, point, step) = data, outcome
    if not needs_gradient(q, low, high, *[M if isinstance(M, Tensor) else M.values for M in (P, A)]):
        return x, y
    D, E, c, solved = program.columns, program.rows, program.cost, run.converged

    def times(M: Any, v: Tensor, adjoint: bool = False) -> Tensor:
        if isinstance(M, Tensor):
            return multiply(M.double().mT if adjoint else M.double(), v)
        return M.adjoint(v) if adjoint else M(v)

    # An equation's two bounds share its gradient, so that one tensor given as both gets it whole.
    side = torch.where(low == high, (low + high) / 2, torch.where((y > 0) & (high < torch.inf), high, low))
    force, slack = -((times(P, x) + times(P, x, True)) / 2 + q + times(A, y, True)), side - times(A, x)

    @cpu_by_default()
    def pullback(gx: Tensor, gy: Tensor) -> list[Tensor]:
        for g in (gx, gy):
            refuse_mapping(g, f"The backward pass of {name}")
        gx, gy = D * gx, E * gy / c
        u, v, settled = torch.zeros_like(gx), torch.zeros_like(gy), torch.zeros_like(solved)
        for samples, part in parts:
            if len(some := solved[samples].nonzero()[:, 0]):
                k = samples[some]
                u[k], v[k], settled[k] = adjoint_state(part.only(some), point.only(k), step[k], gx[k], gy[k])
        if (solved & ~settled).any():
            message = f"The solution of {name} is not isolated in some samples, so they have no gradient and get 0."
            warn_caller(f"{message} A small sum of squares added to the cost makes it so.", ConvergenceWarning)
        return [select(settled, t, torch.zeros_like(t)) for t in (c * D * u, E * v)]

    x, y = with_pullback([x, y], [force, slack], pullback, name)
    return x, y
