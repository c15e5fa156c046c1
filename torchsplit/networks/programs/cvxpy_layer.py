"""A CVXPY problem as a differentiable function of its parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...checks import refuse_mapping, require, warn_caller
from ...default_device import cpu_by_default
from ...linear.sparse import SparseMatrix
from ...operators.closed_forms.held_matrix import is_monotone
from ...pullback import refuse_tangent
from ..engine.options import Options
from ..engine.run import Run
from ..engine.shortfall import ConvergenceWarning
from ..solver import Solution
from .canonical import Canonical
from .entries import Entries
from .layer import Data, Kept, Matrix, Template, groups_of, solution, solve_data, warm_point, workplace
from .unrolled import UnrolledProgram

DENSE = {False: 100_000, True: 1_000_000}
"""The most entries of ``P`` and ``A`` for which they are dense, without and with cones."""
SYNONYMS = {
    "tol": ("tol", "eps", "eps_abs", "eps_rel", "tol_gap_abs", "tol_gap_rel", "tol_feas"),
    "max_iter": ("max_iter", "max_iters"),
}
SIGNS = {"nonneg": torch.ge, "pos": torch.gt, "nonpos": torch.le, "neg": torch.lt}
LISTED = 8


class CvxpyLayer(nn.Module):
    """Solves a CVXPY problem for batches of its parameters, differentiably. It is called as cvxpylayers' layer is.

    The problem may use second-order, semidefinite and exponential cones. It needs the extra ``cvxpy``.

    Args:
        problem: one that follows CVXPY's rules for parameters, DPP.
        parameters: all of its parameters, in the order of the call's arguments.
        variables: those to return. One may be the ``dual_variables[0]`` of a constraint.
        solver: has no effect, since the program solver always runs. Likewise ``verbose``.
        gp: whether it is a geometric program.
        canon_backend: CVXPY's.
        solver_args: ``eps`` stands for ``tol``, and ``max_iters`` for ``max_iter``. Other solvers' options are ignored.
        tol: the relative tolerance, as for a `QuadraticProgram`.
        max_iter: the most iterations.
        polish: finish by Newton or interior-point steps. Without it, only ADMM runs.

    Example:
        >>> import cvxpy as cp
        >>> x, y = cp.Variable(2), cp.Parameter(2)
        >>> layer = ts.CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.norm(x) <= 1]), [y], [x])
        >>> layer(torch.tensor([3.0, 4.0]))
        (tensor([0.6000, 0.8000]),)
    """

    _gives_tuple = True

    def __init__(
        self,
        problem: Any,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        solver: Any = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: Mapping[str, Any] | None = None,
        *,
        tol: float = 1e-6,
        max_iter: int = 20_000,
        polish: bool = True,
    ) -> None:
        super().__init__()
        _require_cvxpy()
        options = _options(Options(tol, max_iter), solver_args)
        self.tol, self.max_iter, self.polish, self.gp = options.tol, options.max_iter, polish, gp
        self.form = Canonical(problem, parameters, variables, gp, canon_backend=canon_backend)
        kinds = (*SIGNS, "PSD", "NSD")
        self.inputs = [(p.name(), p.shape, [kind for kind in kinds if p.attributes[kind]]) for p in parameters]
        m, n = self.form.A.shape
        self._sparse, self._kept = (m + n) * n > DENSE[bool(self.form.cones)], Kept()

    def forward(self, *values: Tensor, **options: Any) -> tuple[Tensor, ...]:
        """The variables, for a tensor for each parameter. It takes the keywords of `solve`.

        A tensor has its parameter's shape, or a batch axis before that. The results have one if any tensor does.
        """
        return tuple(self.solve(*values, **options).x)

    def solve(
        self,
        *values: Tensor,
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: Any = None,
        solver_args: Mapping[str, Any] | None = None,
    ) -> Solution:
        """As a call, but the result is a `Solution` with each sample's ``status``. Its ``x`` lists the variables.

        Its ``dual``, ``state`` and ``certificate`` belong to the conic program that CVXPY made.

        Args:
            *values: one for each parameter.
            tol: in place of the layer's.
            max_iter: likewise.
            warm_start: an earlier `Solution`. cvxpylayers' ``True`` has no effect, as a layer keeps no solution.
            solver_args: as for the constructor.
        """
        if torch.compiler.is_dynamo_compiling():
            keywords = {"tol": tol, "max_iter": max_iter, "warm_start": warm_start, "solver_args": solver_args}
            return torch.compiler.disable(self.solve)(*values, **keywords)
        if torch.compiler.is_exporting():
            raise RuntimeError(
                "A solve stops by the values that it meets, so it cannot be exported. Export .unrolled()."
            )
        options = _options(Options(self.tol, self.max_iter), solver_args)
        options = Options(options.tol if tol is None else tol, options.max_iter if max_iter is None else max_iter)
        like = self._like(values)
        for value in values:
            refuse_mapping(value, "CvxpyLayer")
            refuse_tangent(value, "CvxpyLayer")
        data = self._data(values, workplace(like.device, self._sparse), torch.float64, self._sparse)
        start = warm_point(None if isinstance(warm_start, bool) else warm_start, data)
        eps = torch.finfo(self._precision(values)).eps, torch.finfo(like.dtype).eps
        if self._sparse and any(len(M.values) > 1 for M in (data.P, data.A)):  # Each sample has its own factors.
            each = [(_sample(data, k), [t[k : k + 1] for t in start]) for k in range(len(data.q))]
            results = _joined([solve_data(d, Kept(), eps, options, self.polish, s, "CvxpyLayer") for d, s in each])
        else:
            data = _sample(data, None) if self._sparse else data
            results = solve_data(data, self._kept, eps, options, self.polish, start, "CvxpyLayer")
        run, x, y, state, gap = results
        _warn_unless_solved(run, options)
        return solution(run, self._outputs(values, x, y), y, state, gap, like)

    def unrolled(self, depth: int, *, start: nn.Module | None = None) -> UnrolledProgram:
        """A network of ``depth`` iterations with learnable steps. It is called as this layer is.

        Args:
            depth: the number of iterations.
            start: a module from which the start is learned. It gets the entries of all parameters side by side, of
                shape ``(batch, entries)``, and gives any number of features for each sample.
        """
        equations = torch.arange(self._shape[0]) < self.form.equations
        return UnrolledProgram(self, depth, start, sum(torch.Size(s).numel() for _, s, _ in self.inputs), equations)

    def _solve(self, *values: Any, **options: Any) -> Solution:
        return self.solve(*values, **options)

    @property
    def _shape(self) -> tuple[int, int]:
        return self.form.A.shape

    def _precision(self, values: Sequence[Tensor]) -> torch.dtype:
        """That in which ``P`` was given."""
        single = any(values[k].is_floating_point() and values[k].itemsize < 8 for k, _ in self.form.P.terms)
        return torch.float32 if single else torch.float64

    def _features(self, values: Sequence[Tensor], data: Data) -> Tensor:
        return torch.cat([t.expand(data.q.shape[0], -1) for t in self._flat(values, data.q)], 1)

    def _template(self) -> Template:
        form, (m, _) = self.form, self._shape
        steady = torch.ones(m, dtype=torch.bool, device="cpu").index_fill(0, form.A.varying_rows, False)
        P, A = (M.dense(M.constant)[0] for M in (form.P, form.A))
        return Template(P, A, steady, groups_of(m, form.cones), not (form.P.terms or form.A.terms))

    def _in_order(self, *values: Any) -> tuple[Any, ...]:
        return values

    def _like(self, values: Sequence[Any]) -> Tensor:
        """An empty tensor with the dtype and device of the results, once the values' kinds and shapes are checked."""
        if len(values) != len(self.inputs):
            names = ", ".join(name for name, _, _ in self.inputs)
            raise ValueError(f"CvxpyLayer needs a tensor for each of its parameters ({names}), but got {len(values)}.")
        dtype, batches = None, {}
        for value, (name, shape, _) in zip(values, self.inputs, strict=True):
            if not isinstance(value, Tensor) or value.is_complex():
                found = value.dtype if isinstance(value, Tensor) else type(value).__name__
                raise TypeError(f"The parameter {name} must be a real tensor, not {found}.")
            if shape not in (value.shape, value.shape[1:]) or 0 in value.shape:
                raise ValueError(
                    f"The parameter {name} has shape {shape}, with or without a batch axis before it, but got "
                    f"{tuple(value.shape)}."
                )
            if value.device != values[0].device:
                raise ValueError(f"The parameter {name} is on {value.device}, but the first is on {values[0].device}.")
            if value.is_floating_point():
                dtype = torch.promote_types(dtype or value.dtype, value.dtype)
            if value.ndim > len(shape) and value.shape[0] != 1:
                batches[name] = value.shape[0]
        if any(size != next(iter(batches.values())) for size in batches.values()):
            raise ValueError(f"The parameters' batch sizes must be equal, but they are {batches}.")
        return torch.empty(0, dtype=dtype, device=values[0].device if values else None)

    def _data(self, values: Sequence[Tensor], device: torch.device, dtype: torch.dtype, sparse: bool = False) -> Data:
        """The data of a call. Sparse matrices have a batch axis in their values."""
        form, like = self.form, torch.empty(0, dtype=dtype, device=device)
        for value, (name, _, kinds) in zip(values, self.inputs, strict=True):
            _require_kinds((value if value.layout == torch.strided else value.to_dense()).to(device), name, kinds)
        flat = self._flat(values, like)
        batch = next((t.shape[0] for t in flat if t.shape[0] != 1), 1)
        q, b = (v.dense(v.values(flat, like))[..., 0].expand(batch, -1) for v in (form.q, form.b))
        P, A = (_matrix(M, M.values(flat, like), sparse) for M in (form.P, form.A))
        b = b * form.squares.factors(b) if form.squares.count else b
        is_equation = torch.arange(b.shape[1], device=device) < form.equations
        return Data(P, q, A, -b, torch.where(is_equation, -b, torch.inf), form.cones)

    def _flat(self, values: Sequence[Tensor], like: Tensor) -> list[Tensor]:
        """Each parameter as the program takes it, of shape ``(batch or 1, entries)``."""
        flat = []
        for value, (_, shape, _), log in zip(values, self.inputs, self.form.logarithms, strict=True):
            value = value if value.layout == torch.strided else value.to_dense()
            value = value.to(like.device).to(like.dtype).reshape(-1, torch.Size(shape).numel())
            flat.append(value.log() if log else value)
        return flat

    def _outputs(self, values: Sequence[Tensor], x: Tensor, y: Tensor) -> list[Tensor]:
        form = self.form
        if form.squares.count and any(output.is_dual for output in form.outputs):
            y = y * form.squares.factors(form.b.dense(form.b.values(self._flat(values, y), y))[..., 0])
        batched = any(value.ndim > len(shape) for value, (_, shape, _) in zip(values, self.inputs, strict=True))
        outputs = [read(y if dual else x).reshape((-1,) * batched + shape) for read, shape, dual in self.form.outputs]
        return [output.exp() for output in outputs] if self.gp else outputs


def _require_cvxpy() -> None:
    try:
        import cvxpy
    except ImportError as error:
        raise ImportError('CvxpyLayer needs CVXPY, the extra "cvxpy": pip install "cvxpy>=1.9".') from error
    if tuple(map(int, cvxpy.__version__.split(".")[:2])) < (1, 9):
        raise ImportError(f'CvxpyLayer needs a later CVXPY than {cvxpy.__version__}: pip install "cvxpy>=1.9".')


def _options(options: Options, solver_args: Mapping[str, Any] | None) -> Options:
    tols, counts = (
        [solver_args[key] for key in keys if key in solver_args] if solver_args else [] for keys in SYNONYMS.values()
    )
    return Options(min(tols, default=options.tol), max(counts, default=options.max_iter))


def _require_kinds(value: Tensor, name: str, kinds: list[str]) -> None:
    """CVXPY took these on trust when it showed that the problem is convex."""
    require(value.isfinite(), f"The parameter {name} contains NaN or infinity.")
    for kind in kinds:
        if kind in SIGNS:
            require(SIGNS[kind](value, 0), f"The parameter {name} was declared {kind}, but has an entry that is not.")
        elif not torch.compiler.is_exporting():
            require(
                is_monotone(value if kind == "PSD" else -value),
                f"The parameter {name} was declared {kind}, but is not.",
            )


def _matrix(entries: Entries, values: Tensor, sparse: bool) -> Matrix:
    if not sparse:
        dense = entries.dense(values)
        return dense[0] if dense.shape[0] == 1 else dense
    from scipy.sparse import coo_matrix

    with cpu_by_default():
        empty = SparseMatrix(coo_matrix(entries.shape))
    return empty.replace(rows=entries.rows, columns=entries.columns, values=values)


def _sample(data: Data, k: int | None) -> Data:
    """The sparse data of one sample, or of all if they share the matrices."""
    P, A = (M.replace(values=M.values[min(k or 0, len(M.values) - 1)]) for M in (data.P, data.A))
    some = slice(None) if k is None else slice(k, k + 1)
    return Data(P, data.q[some], A, data.low[some], data.high[some], data.cones)


def _joined(results: list[Any]) -> Any:
    """The results of `solve_data` for single samples as those of a batch."""
    runs, x, y, states, gap = zip(*results, strict=True)
    checked_at = max((run.checked_at for run in runs), key=len)
    history = [torch.cat([run.history[min(k, len(run.history) - 1)] for run in runs]) for k in range(len(checked_at))]
    facts: dict[str, Any] = {
        name: torch.cat([getattr(run, name) for run in runs])
        for name in ("converged", "residual", "iterations", "error")
    }
    hopeless = {k: run.hopeless[0] for k, run in enumerate(runs) if run.hopeless}
    run = Run(runs[0].point, **facts, history=history, checked_at=checked_at, hopeless=hopeless)
    return run, torch.cat(x), torch.cat(y), list(map(torch.cat, zip(*states, strict=True))), torch.cat(gap)


def _warn_unless_solved(run: Run, options: Options) -> None:
    if run.converged.all():
        return
    status, causes = run.status(), []
    for kind in sorted(set(status) - {"solved"}):
        samples = [str(k) for k, found in enumerate(status) if found == kind]
        more = f" and {len(samples) - LISTED} more" * (len(samples) > LISTED)
        causes.append(f"{kind} in sample{'s' * (len(samples) > 1)} {', '.join(samples[:LISTED])}{more}")
    remedy = f" Raise max_iter={options.max_iter} or tol={options.tol:g}, or rescale the problem." * (
        "max_iter" in status
    )
    warn_caller(
        f"CvxpyLayer did not solve every sample: the status is {'; '.join(causes)}. Their values are not solutions, "
        f"and their gradients are 0. layer.solve(...).status lists them all.{remedy}",
        ConvergenceWarning,
    )
