"""What `Affine` and `Quadratic` become for a sparse matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...checks import is_concrete, require
from ...linear.bounds import widened
from ...linear.conjugate import implicit_solve
from ...linear.factored import SparseForm, by_step, can_factor, is_definite
from ...linear.sparse import SparseMatrix
from ...spaces import Scalar, add_scaled, as_scalar, inner, per_sample, real_dtype
from ..coefficients import ClosedForm
from .held_matrix import entry_noise


class SparseAffine(ClosedForm):
    """``x ↦ Mx + b`` for a sparse monotone ``M``, or for its symmetric part. SuperLU gives the resolvent."""

    b: Any
    _step: Tensor | None = None
    _solve: Callable[..., Tensor]
    _checked: Tensor | None = None

    def __init__(self, M: Any, b: Tensor | None = None, *, symmetrise: bool = False) -> None:
        super().__init__()
        self.M, self.symmetrise = SparseMatrix(M), symmetrise
        if self.M.shape[0] != self.M.shape[1]:
            raise ValueError(f"The matrix of an affine operator must be square, not of shape {self.M.shape}.")
        self._hold_data(b=b)
        matrix = self._matrix()
        self.is_subdifferential = symmetrise or not (self.M.values.requires_grad or (matrix != matrix.conj().T).nnz)
        self._require_monotone()
        self._checked = self.M.values.detach().clone()

    def _matrix(self) -> Any:
        matrix = self.M.as_matrix()
        return (matrix + matrix.conj().T) / 2 if self.symmetrise else matrix

    def _require_monotone(self) -> None:
        require(
            is_sparse_monotone(self._matrix(), real_dtype(self.M.values)),
            "The sparse matrix is not monotone: its symmetric part has a negative eigenvalue.",
        )

    def _fit(self, x: Tensor) -> dict[str, Any]:
        values = self.M.values
        if not self._fitted and is_concrete(values) and not values.equal(self._checked.to(values)):  # type: ignore[union-attr]
            self._require_monotone()
        return {"M": self.M.prepare(x), **self._fit_data(x, "b"), "_step": None}

    def linear_part(self) -> Callable[[Tensor], Tensor]:
        return (lambda x: (self.M(x) + self.M.adjoint(x)) / 2) if self.symmetrise else self.M

    def forward(self, x: Tensor) -> Tensor:
        op = self._for(x)
        return op.linear_part()(x) + (0 if op.b is None else op.b)

    def sparse_part(self, like: Tensor | None = None) -> SparseForm:
        return SparseForm.of(self.M.shape[1], self._matrix())

    def dense_part(self, like: Tensor) -> Tensor:
        values = widened(self.M.values)
        M = values.new_zeros(self.M.shape).index_put((self.M.rows, self.M.columns), values)
        return (M + M.mH) / 2 if self.symmetrise else M

    def function_value(self, x: Tensor) -> Tensor | None:
        return inner(x, self(x) - self.linear_part()(x) / 2) if self.is_subdifferential else None

    def _solver(self, gamma: Tensor) -> Callable[..., Tensor]:
        form: Any = self.sparse_part()
        return by_step(lambda step: SparseForm.of(self.M.shape[1], 1.0).plus(form.times(step)).solver(), gamma)

    def factor(self, gamma: Tensor) -> "SparseAffine":
        return self.replace(_step=gamma, _solve=self._solver(gamma)) if self._fitted and is_concrete(gamma) else self

    def resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        if not can_factor(x):
            raise ValueError(
                "A sparse matrix's resolvent runs eagerly on the CPU, and nowhere else. Use the operator as C, or "
                "convert the matrix to a dense one."
            )
        op = self._for(x)
        solve, part = op._solve if gamma is op._step else op._solver(as_scalar(gamma, x)), op.linear_part()
        u = x if op.b is None else x - per_sample(gamma, x) * op.b
        return implicit_solve(lambda z: add_scaled(z, gamma, part(z)), u, solve, "SuperLU")

    @property
    def lipschitz(self) -> Scalar:
        return self.M.norm_bound()


def is_sparse_monotone(M: Any, dtype: torch.dtype) -> bool:
    """`is_monotone` for a SciPy matrix whose entries were given in ``dtype``."""
    from scipy.sparse import diags

    noise = entry_noise(np.asarray((abs(M) + abs(M).T).sum(1)).ravel() / 2, abs(M.diagonal()), dtype)
    return is_definite((M + M.conj().T) / 2 + diags(np.where(noise > 0, noise, 1)))
