"""A sparse matrix."""

import warnings
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..checks import is_concrete, require_finite
from ..spaces import Scalar
from .base import LinearOperator
from .bounds import collatz_bound, round_up, widened
from .dense import LARGEST
from .filtering import accumulate
from .inputs import fitted, is_untraced


class SparseMatrix(LinearOperator):
    """``x ↦ Mx`` along the last axis, for a sparse ``M`` that the batch shares.

    The norm bound is that of ``|M|``, the matrix of moduli. It is tight where no entry is negative, and for
    differences on a grid; where signs cancel, it lies above the norm.

    Args:
        M: a sparse tensor of any layout, or a SciPy sparse matrix, of shape ``(m, n)``. If it is an `nn.Parameter`,
            its stored entries become the parameter ``values`` of this module.
    """

    rows: Tensor
    columns: Tensor
    values: Tensor
    _bound: Tensor | None = None
    _compressed: tuple[Tensor, Tensor] | None = None

    def __init__(self, M: Any) -> None:
        super().__init__()
        learned = isinstance(M, nn.Parameter)
        M = _coordinates(M)
        values = M.values().clone()  # A view of a sparse tensor cannot be compiled.
        if not (values.is_floating_point() or values.is_complex()):
            values = values.to(torch.get_default_dtype())
        require_finite(values.detach(), "The matrix")
        self.shape = tuple(M.shape)
        self.hold("rows", M.indices()[0].clone())
        self.hold("columns", M.indices()[1].clone())
        self.hold("values", nn.Parameter(values.detach()) if learned else values)

    def forward(self, x: Tensor) -> Tensor:
        return self._times(x, adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._times(y, adjoint=True)

    def norm_bound(self) -> Scalar:
        if self._bound is not None:
            return self._bound
        moduli, (m, n) = widened(self.values).abs(), self.shape

        def normal(v: Tensor) -> Tensor:
            image = accumulate(moduli * v[self.columns], 0, self.rows, m)
            return accumulate(moduli * image[self.rows], 0, self.columns, n)

        # A sum of k terms of one sign errs by at most k roundings.
        rounding = 1 + (m + n) * torch.finfo(moduli.dtype).eps
        return round_up(rounding * collatz_bound(normal, moduli.new_ones(n), steps=10), self.values)

    def prepare(self, x: Tensor) -> Self:
        values = self._fit(x, adjoint=False)
        require_finite(values, "The matrix", explains_nan=True)
        twin = self.replace(values=values, _bound=None, _compressed=None)
        compressed = None
        if is_concrete(values) and is_untraced(values) and values.device.type in ("cpu", "cuda"):
            compressed = (
                _compress(self.rows, self.columns, values, self.shape),
                _compress(self.columns, self.rows, values.conj().resolve_conj(), self.shape[::-1]),
            )
        return twin.replace(_bound=twin.norm_bound(), _compressed=compressed)

    def as_matrix(self, like: Any = None) -> Any:
        from scipy.sparse import csr_matrix

        values, rows, columns = (t.detach().cpu().numpy() for t in (widened(self.values), self.rows, self.columns))
        return csr_matrix((values, (rows, columns)), shape=self.shape)

    def dense_normal(self, like: Tensor) -> Tensor | None:
        if self.shape[0] > 4 * LARGEST:
            return None
        values = widened(self.values)
        M = values.new_zeros(self.shape).index_put((self.rows, self.columns), values)
        return M.mH @ M

    def _fit(self, x: Tensor, adjoint: bool) -> Tensor:
        values, size = fitted(self.values, x, "The matrix"), self.shape[0 if adjoint else 1]
        if x.ndim < 2 or x.shape[-1] != size:
            raise ValueError(
                f"{'The adjoint of a' if adjoint else 'A'} SparseMatrix of shape {self.shape} takes a tensor of shape "
                f"(batch, …, {size}), not {tuple(x.shape)}."
            )
        return values.to(x.dtype) if x.is_complex() else values

    def _times(self, x: Tensor, adjoint: bool) -> Tensor:
        values = self._fit(x, adjoint)
        x = x.to(values.dtype)
        if is_untraced(x) and self._compressed is not None and x.dtype == self.values.dtype:
            product = self._compressed[adjoint] @ x.reshape(-1, x.shape[-1]).T
            return product.T.reshape(*x.shape[:-1], -1)
        # Sparse tensors can be neither compiled nor differentiated twice; gathering and scattering can.
        if adjoint:
            return accumulate(values.conj() * x.index_select(-1, self.rows), x.ndim - 1, self.columns, self.shape[1])
        return accumulate(values * x.index_select(-1, self.columns), x.ndim - 1, self.rows, self.shape[0])


def is_sparse(M: Any) -> bool:
    """Whether ``M`` is a sparse tensor or a SciPy sparse matrix."""
    return M.layout != torch.strided if isinstance(M, Tensor) else hasattr(M, "tocoo")


def _coordinates(M: Any) -> Tensor:
    if not (isinstance(M, Tensor) or hasattr(M, "tocoo")):
        raise TypeError(f"SparseMatrix takes a sparse tensor or a SciPy sparse matrix, not {type(M).__name__}.")
    if len(M.shape) != 2 or 0 in M.shape:
        raise ValueError(f"SparseMatrix takes a matrix of shape (m, n), not {tuple(M.shape)}.")
    if isinstance(M, Tensor):
        return M.to_sparse_coo().coalesce()
    M = M.tocoo()
    indices = torch.stack([torch.tensor(M.row), torch.tensor(M.col)]).long()
    return torch.sparse_coo_tensor(indices, torch.tensor(M.data), M.shape, check_invariants=True).coalesce()


def _compress(rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        indices = torch.stack([rows, columns])
        return torch.sparse_coo_tensor(indices, values.detach(), shape, check_invariants=True).to_sparse_csr()
