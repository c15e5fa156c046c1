"""Sparse linear systems, by SciPy's SuperLU. They run on the CPU, in double precision."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..checks import is_concrete
from ..internals import are_transforms_active
from ..spaces import Scalar


class SparseForm(NamedTuple):
    """The matrix ``square + root*·root`` as two SciPy matrices. One dense row of ``root`` would fill the product."""

    square: Any
    root: Any

    @classmethod
    def of(cls, size: int, square: Any = None, root: Any = None) -> "SparseForm":
        """A form on vectors of this size. An omitted part is zero, and a number is that multiple of the identity."""
        from scipy import sparse

        square = square if sparse.issparse(square) else float(square or 0) * sparse.identity(size)
        return cls(square, sparse.csr_matrix((0, size)) if root is None else root)

    def plus(self, other: "SparseForm") -> "SparseForm":
        """The sum."""
        from scipy import sparse

        return SparseForm(self.square + other.square, sparse.vstack([self.root, other.root]))

    def times(self, factor: Scalar) -> "SparseForm | None":
        """A multiple, if all samples share the factor."""
        number = shared_number(factor)
        return None if number is None else SparseForm(number * self.square, number**0.5 * self.root)

    def solver(self) -> Callable[..., Tensor]:
        """``u ↦ M⁻¹u`` along the last axis, or with ``"H"`` that of the adjoint. `RuntimeError` if it is singular."""
        from scipy import sparse

        extra, size = self.root.shape
        solve = lu_solver(sparse.bmat([[self.square, self.root.conj().T], [self.root, -sparse.identity(extra)]]))
        return lambda u, *how: solve(torch.nn.functional.pad(u, (0, extra)), *how)[..., :size]


def can_factor(like: Any) -> bool:
    """Whether SciPy can read vectors like this one."""
    plain = isinstance(like, Tensor) and like.ndim > 1 and like.is_cpu and is_concrete(like)
    return plain and not are_transforms_active()


def shared_number(value: Scalar) -> float | None:
    """A scalar as one number, unless it differs between samples."""
    values = torch.as_tensor(value, dtype=torch.float64).detach().unique()
    return float(values) if len(values) == 1 else None


def lu_solver(M: Any) -> Callable[..., Tensor]:
    """``u ↦ M⁻¹u`` for a square SciPy matrix with a symmetric pattern, or with ``"H"`` that of the adjoint."""
    from scipy.sparse import diags

    M, dtype = M.tocsr(), M.dtype
    dense = M.getnnz(1) > max(200, 10 * M.shape[0] ** 0.5)
    order: Any = slice(None)
    back, weight = order, np.ones((1, 1))
    if dense.any() and not dense.all():
        # A dense row makes the search for an order quadratic, and fills the factors if it is taken for a pivot early.
        # So it goes last, and is scaled down by a power of 2.
        rest = (abs(M[~dense][:, ~dense]) > 0).astype(float)
        first = _factors(rest + diags(rest.getnnz(1) + 1.0), "MMD_AT_PLUS_A").perm_c.argsort()
        order = np.concatenate([(~dense).nonzero()[0][first], dense.nonzero()[0]])
        back, weight = order.argsort(), np.where(dense[order], 2.0**-30, 1.0)[:, None]
        lu = _factors(diags(weight[:, 0]) @ M[order][:, order], "NATURAL")
    else:
        lu = _factors(M, "MMD_AT_PLUS_A")

    def solve(u: Tensor, how: str = "N") -> Tensor:
        if u.is_complex() and dtype.kind != "c":
            return torch.complex(*in_dtype(torch.stack([u.real, u.imag]), how))
        return in_dtype(u, how)

    def in_dtype(u: Tensor, how: str) -> Tensor:
        columns = u.detach().resolve_conj().reshape(-1, u.shape[-1]).numpy().T.astype(dtype)[order]
        found = lu.solve(weight * columns) if how == "N" else weight * lu.solve(columns, how)
        return torch.from_numpy(found[back].T).reshape(u.shape).to(u.dtype)

    return solve


def _factors(M: Any, order: str) -> Any:
    from scipy.sparse.linalg import splu

    return splu(M.tocsc(), order, diag_pivot_thresh=1e-3, options={"SymmetricMode": True})


def by_step(make: Callable[[float], Callable[..., Tensor]], steps: Tensor) -> Callable[..., Tensor]:
    """The solver that gives each sample ``make(step)``, made once for each distinct step."""
    values, groups = steps.detach().flatten().unique(return_inverse=True)
    solvers = [make(value) for value in values.tolist()]
    if len(solvers) == 1:
        return solvers[0]
    # Indices, unlike masks, give results whose size is known without reading a tensor.
    order = groups.argsort(stable=True)
    sizes, back = groups.bincount().tolist(), order.argsort()

    def solve(u: Tensor, *how: str) -> Tensor:
        return torch.cat([solver(part, *how) for solver, part in zip(solvers, u[order].split(sizes), strict=True)])[
            back
        ]

    return solve


def is_definite(S: Any) -> bool:
    """Whether a Hermitian SciPy matrix is positive definite: elimination on the diagonal meets positive pivots only."""
    from scipy.sparse.linalg import splu

    try:
        lu = splu(S.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((lu.perm_r == lu.perm_c).all() and (lu.U.diagonal().real > 0).all())
