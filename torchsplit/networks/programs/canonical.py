"""A CVXPY problem as an affine map from its parameters to the data of a conic program."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...operators.closed_forms.exponential import ExponentialCone
from ...operators.closed_forms.sets import SecondOrderCone
from ...operators.closed_forms.spectral import SemidefiniteCone
from .cones import Cones
from .entries import Entries, Linear
from .squares import Squares


class Output(NamedTuple):
    """A variable as a linear function of ``x``, or of ``y`` if it is dual."""

    read: Linear
    shape: tuple[int, ...]
    is_dual: bool


class Canonical:
    """The program ``min ½xᵀPx + qᵀx`` with ``Ax + b`` zero in its first rows, then at least 0, and then in cones.

    Attributes:
        P, q, A, b: their `Entries`.
        equations: how many rows are zero.
        logarithms: for each parameter, whether the program takes its logarithm.
    """

    def __init__(
        self, problem: Any, parameters: Sequence[Any], variables: Sequence[Any], gp: bool, **options: Any
    ) -> None:
        import cvxpy as cp
        from cvxpy.utilities.scopes import quad_form_dpp_scope
        from scipy.sparse import coo_matrix

        with quad_form_dpp_scope():  # It lets the matrix of a quadratic form be a parameter.
            _require_fit(problem, parameters, variables, gp)
            # A copy, since CVXPY keeps its work in the problem.
            problem, renamed = cp.Problem(problem.objective, problem.constraints), {}
            if gp:
                reduction = cp.reductions.Dgp2Dcp(problem)
                problem, renamed = reduction.apply(problem)[0], reduction.var_id_map | reduction.param_id_map
            data, chain, _ = problem.get_problem_data(cp.CLARABEL, **options)
        form, dims = data[cp.settings.PARAM_PROB], data["dims"]
        if dims.p3d or dims.pnd:
            raise ValueError(
                "CvxpyLayer has no power cones, which PowCone3D, PowConeND and atoms with approx=False need. cp.power, "
                "cp.pnorm and cp.geo_mean use second-order cones by default."
            )
        lowered = chain.compose_var_id_map() | chain.compose_param_id_map()

        def final(leaf: Any) -> int:
            first = renamed.get(leaf.id, [leaf.id])[0]
            return lowered.get(first, [first])[0]

        self.equations, self.logarithms = dims.zero, [p.id in renamed for p in parameters]
        self.cones, order = _cones(dims, form.constr_size)
        width, n, (m, rows) = form.total_param_size + 1, form.x.size, order.shape
        inputs = [_placed(_lowering(p), form.param_id_to_col.get(final(p)), width) for p in parameters]
        nothing = coo_matrix((1, width))
        A, b = _rearranged(form.A if rows else nothing, order, n)
        self.P = Entries(nothing if form.P is None else form.P, (n, n), inputs)
        self.q = Entries(form.q.tocsr()[:n], (n, 1), inputs)
        self.A, self.b = Entries(A, (m, n), inputs), Entries(b, (m, 1), inputs)
        self.outputs, taken = [], {*self.P.rows.tolist(), *self.q.rows.tolist()}
        for v in variables:
            if (owner := _constraint_of(v, problem)) is None:
                M = _placed(_raising(v).T, form.var_id_to_col.get(final(v)), n).T
                taken |= {*M.tocoo().col.tolist()}
            else:
                M = _dual(v, owner, form, chain.compose_constr_id_map(), order)
            self.outputs.append(Output(Linear(M), v.shape, owner is not None))
        self.squares = Squares(self.A, self.b, range(dims.zero, m - sum(c.size for c in self.cones)), self.cones, taken)


def _require_fit(problem: Any, parameters: Sequence[Any], variables: Sequence[Any], gp: bool) -> None:
    import cvxpy as cp

    if not isinstance(problem, cp.Problem):
        raise TypeError(f"CvxpyLayer takes a cvxpy.Problem, not a {type(problem).__name__}.")
    for name, leaves, kind in (("parameters", parameters, cp.Parameter), ("variables", variables, cp.Variable)):
        if not isinstance(leaves, list | tuple) or not all(isinstance(leaf, kind) for leaf in leaves):
            raise TypeError(f"{name} must be a list of cvxpy.{kind.__name__}, not {leaves!r}.")
    if sorted(p.id for p in parameters) != sorted(p.id for p in problem.parameters()):
        listed, needed = ([p.name() for p in leaves] for leaves in (parameters, problem.parameters()))
        raise ValueError(f"parameters must list each of the problem's parameters once, {needed}, but it is {listed}.")
    own = {v.id for v in problem.variables()}
    if strangers := [v.name() for v in variables if v.id not in own and (gp or _constraint_of(v, problem) is None)]:
        raise ValueError(f"The variables {strangers} are not in the problem.")
    if not variables:
        raise ValueError("variables is empty. List those that the layer is to return.")
    if whole := [v.name() for v in problem.variables() if v.attributes["integer"] or v.attributes["boolean"]]:
        raise ValueError(f"CvxpyLayer takes no integer or Boolean variables, such as {whole}: they are not convex.")
    if any(leaf.is_complex() for leaf in (*problem.variables(), *parameters)):
        raise ValueError("CvxpyLayer takes no complex variables or parameters. State their real and imaginary parts.")
    if not (problem.is_dgp() if gp else problem.is_dcp()):
        rules = "DGP" if gp else "DCP"
        raise ValueError(f"The problem is not DPP, since it is not {rules}: CVXPY cannot show that it is convex.")
    if not problem.is_dpp("dgp" if gp else "dcp"):  # type: ignore[call-arg]
        raise ValueError(
            "The problem is not DPP: its data must be affine in the parameters. In place of a product or a function of "
            "parameters, compute that in PyTorch and make it a parameter of its own."
        )


def _cones(dims: Any, rows: int) -> tuple[list[Cones], Any]:
    """The cones, and the matrix from CVXPY's rows to ours: like cones lie together, and matrices are whole."""
    from scipy.sparse import coo_matrix

    start = dims.zero + dims.nonneg
    flat = [np.arange(start)]
    blocks: dict[Any, list[Any]] = {}
    sizes = [*[(SecondOrderCone, k, k) for k in dims.soc], *[(SemidefiniteCone, k, k * (k + 1) // 2) for k in dims.psd]]
    for kind, k, size in sizes + [(ExponentialCone, 3, 3)] * dims.exp:
        index, scale = np.arange(size), np.ones(size)
        if kind is SemidefiniteCone:  # Clarabel packs the upper triangle by columns, times √2 off the diagonal.
            i, j = np.sort(np.indices((k, k)), 0)
            index, scale = j * (j + 1) // 2 + i, np.where(i == j, 1, 0.5**0.5)
        if size == 1:  # It is a half-line.
            flat.append(np.array([start]))
        else:
            blocks.setdefault((kind, index.shape), []).append((start + index.ravel(), scale.ravel()))
        start += size
    pairs = [(index, np.ones(len(index))) for index in flat] + [pair for block in blocks.values() for pair in block]
    index, scale = map(np.concatenate, zip(*pairs, strict=True))
    order = coo_matrix((scale, (np.arange(len(index)), index)), (max(len(index), 1), rows))  # 0 ≥ 0 stands for no rows.
    return [Cones(kind(), (len(block), *shape)) for (kind, shape), block in blocks.items()], order.tocsr()


def _rearranged(tensor: Any, order: Any, n: int) -> tuple[Any, Any]:
    """CVXPY's tensor of ``[A, b]`` as those of ``A`` and of ``b``, with our rows."""
    from scipy.sparse import coo_matrix

    tensor, (m, rows) = tensor.tocoo(), order.shape
    column, row = np.divmod(tensor.row.astype(np.int64), max(rows, 1))
    copies = (order @ coo_matrix((tensor.data, (row, np.arange(len(row)))), (rows, len(row)))).tocoo()
    positions, sources = column[copies.col] * m + copies.row, tensor.col[copies.col]
    parts = (positions < m * n, 0, m * n), (positions >= m * n, m * n, m)
    A, b = (
        coo_matrix((copies.data[k], (positions[k] - first, sources[k])), (size, tensor.shape[1]))
        for k, first, size in parts
    )
    return A, b


def _raising(leaf: Any) -> Any:
    """The matrix from the entries that CVXPY keeps of a leaf to all its entries, row by row."""
    from scipy.sparse import coo_matrix

    labels, kind = np.full(leaf.shape, -1), leaf.attributes
    if kind["symmetric"] or kind["PSD"] or kind["NSD"]:
        i, j = np.triu_indices(leaf.shape[-1])
        kept = np.arange(leaf.size // leaf.shape[-1] ** 2 * len(i)).reshape(*leaf.shape[:-2], -1, order="F")
        labels[..., i, j] = labels[..., j, i] = kept
    elif kind["diag"]:
        np.fill_diagonal(labels, np.arange(leaf.shape[0]))
    elif leaf.sparse_idx is not None:
        labels[leaf.sparse_idx] = np.arange(len(leaf.sparse_idx[0]))
    else:
        labels = np.arange(leaf.size).reshape(leaf.shape, order="F")
    (entries,) = np.nonzero(labels.ravel() >= 0)
    return coo_matrix((np.ones(len(entries)), (entries, labels.ravel()[entries])), (leaf.size, labels.max() + 1))


def _lowering(leaf: Any) -> Any:
    """The other way. It takes the mean of the two halves of a symmetric matrix."""
    M = _raising(leaf).T
    return M.multiply(1 / M.sum(1))


def _placed(M: Any, first: int | None, rows: int) -> Any:
    """A matrix from its ``first`` row on, among zeros. CVXPY may have dropped a leaf that has no effect."""
    from scipy.sparse import coo_matrix

    M, shape = M.tocoo(), (rows, M.shape[1])
    return (coo_matrix(shape) if first is None else coo_matrix((M.data, (M.row + first, M.col)), shape)).tocsr()


def _constraint_of(variable: Any, problem: Any) -> Any:
    return next((c for c in problem.constraints if any(variable is v for v in c.dual_variables)), None)


def _dual(variable: Any, constraint: Any, form: Any, renamed: dict[int, int], order: Any) -> Any:
    """The matrix from ``y`` to a constraint's dual variable, with CVXPY's sign."""
    import cvxpy as cp

    ids, kind = [c.id for c in form.constraints], type(constraint).__name__
    if kind not in ("Equality", "Inequality", "PSD") or renamed.get(constraint.id, constraint.id) not in ids:
        raise ValueError(f"CvxpyLayer returns the dual variables of ==, <=, >= and >> only, not those of {kind}.")
    k = ids.index(renamed.get(constraint.id, constraint.id))
    first = sum(c.size for c in form.constraints[:k])
    rows = np.unique(order[:, first : first + form.constraints[k].size].tocoo().row)
    return -_placed(_raising(cp.Variable(variable.shape)).T, int(rows[0]), order.shape[0]).T
