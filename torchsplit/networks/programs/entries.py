"""Vectors and matrices that are affine functions of a layer's parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


class Linear:
    """A constant SciPy matrix, applied to batches of vectors by operations that ONNX has."""

    def __init__(self, M: Any) -> None:
        M, self.size = M.tocoo(), M.shape[0]
        # A product is faster than gathering, unless it multiplies mostly zeros.
        arrays = [M.toarray().T] if M.shape[0] * M.shape[1] <= 20 * M.nnz else [M.data, M.row, M.col]
        self.tensors = [
            torch.tensor(a, dtype=torch.int64 if k else torch.float64, device="cpu") for k, a in enumerate(arrays)
        ]

    def __call__(self, v: Tensor) -> Tensor:
        values, *indices = (moved(t, v) for t in self.tensors)
        if not indices:
            return v @ values
        terms = values * v.index_select(1, indices[1])
        return v.new_zeros(v.shape[0], self.size).scatter_add(1, indices[0].expand_as(terms), terms)


class Entries:
    """The entries of a matrix that can differ from zero, as an affine function of the parameters.

    Args:
        tensor: CVXPY's. It has a row for each entry, column by column, and the constant in its last column.
        shape: the matrix's.
        inputs: for each parameter, the matrix from its entries to CVXPY's vector of all parameters.
    """

    def __init__(self, tensor: Any, shape: tuple[int, int], inputs: Sequence[Any]) -> None:
        from scipy.sparse import csr_matrix

        tensor = tensor.tocoo()
        used = tensor.data != 0
        positions, rows = np.unique(tensor.row[used].astype(np.int64), return_inverse=True)
        tensor = csr_matrix((tensor.data[used], (rows, tensor.col[used])), (len(positions), tensor.shape[1]))
        self.columns, self.rows = (torch.from_numpy(index) for index in np.divmod(positions, shape[0]))
        self.shape, self.constant = shape, torch.from_numpy(tensor[:, -1].toarray().T)
        maps = [tensor @ M for M in inputs]
        self.terms = [(k, Linear(M)) for k, M in enumerate(maps) if M.nnz]
        self.varying_rows = self.rows[torch.from_numpy(tensor[:, :-1].getnnz(1) > 0)].unique()

    def values(self, parameters: Sequence[Tensor], like: Tensor) -> Tensor:
        """``(batch, entries)``, with a batch of 1 if all their parameters have that."""
        return sum((M(parameters[k]) for k, M in self.terms), moved(self.constant, like))

    def dense(self, values: Tensor) -> Tensor:
        """``(batch, *shape)``."""
        positions = moved(self.rows * self.shape[1] + self.columns, values).expand_as(values)
        return (
            values.new_zeros(values.shape[0], self.shape[0] * self.shape[1])
            .scatter(1, positions, values)
            .unflatten(1, self.shape)
        )


def moved(constant: Tensor, like: Tensor) -> Tensor:
    """A constant on the device of ``like``, and in its precision unless it is an index."""
    return (constant.to(like.dtype) if constant.is_floating_point() else constant).to(like.device)
