"""Linear maps that pick entries, or put them in another shape."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ..checks import require_count
from ..component import Cost
from ..spaces import Scalar, per_sample, real_dtype
from .base import LinearOperator, Solver
from .filtering import accumulate
from .inputs import as_indices, require_floating


class Select(LinearOperator):
    """``x ↦ x[..., indices]``. An index may repeat, and the adjoint adds up its copies.

    Args:
        indices: a list or a tensor of integers. Negative ones count from the end.
        size: that of the input along ``dim``.
        dim: the dimension to pick along. It is never the batch.

    Example:
        >>> L = ts.Select([2, 0, 2], size=4)
        >>> L(torch.tensor([[1.0, 2.0, 3.0, 4.0]])), L.adjoint(torch.ones(1, 3))
        (tensor([[3., 1., 3.]]), tensor([[1., 0., 2., 0.]]))
    """

    evaluation_cost = Cost.LIGHT
    indices: Tensor

    def __init__(self, indices: Sequence[int] | Tensor, size: int, *, dim: int = -1) -> None:
        super().__init__()
        require_count("Select's size", size)
        given = as_indices(indices, "Select's indices")
        if wrong := [k for k in given if not -size <= k < size]:
            raise ValueError(f"Select has the index {wrong[0]}, which is out of range for size={size}.")
        self.size, self.dim, counts = size, dim, Counter(k % size for k in given).values()
        self._fewest, self._most = min(counts) * (len(counts) == size), max(counts)
        # It is not saved, so that no checkpoint can outdate the bounds.
        self.register_buffer("indices", torch.tensor(given) % size, persistent=False)

    def prepare(self, x: Tensor) -> Self:
        self._axis(x, self.size)
        return self.replace(indices=self.indices.to(x.device))

    def forward(self, x: Tensor) -> Tensor:
        return x.index_select(self._axis(x, self.size), self.indices.to(x.device))

    def adjoint(self, y: Tensor) -> Tensor:
        return accumulate(y, self._axis(y, len(self.indices)), self.indices.to(y.device), self.size)

    def norm_bound(self) -> Scalar:
        return math.sqrt(self._most)

    def lower_bound(self) -> Scalar:
        return math.sqrt(self._fewest)

    def normal_solver(self, gamma: Scalar, like: Tensor) -> Solver:
        counts = self.normal(torch.ones_like(like[:1], dtype=real_dtype(like)))
        gain = 1 / (1 + per_sample(gamma, like) * counts)
        return lambda v: gain * v

    def as_matrix(self, like: Tensor) -> Any:
        from scipy.sparse import identity

        last = self._axis(like, self.size) == like.ndim - 1
        return identity(self.size, format="csr")[self.indices.cpu().numpy()] if last else None

    @property
    def is_isometry(self) -> bool:
        return self._fewest == self._most == 1

    @property
    def is_coisometry(self) -> bool:
        return self._most == 1

    def _axis(self, x: Tensor, size: int) -> int:
        require_floating(x, "Select")
        if not (-x.ndim < self.dim < x.ndim and self.dim != 0 and x.shape[self.dim] == size):
            raise ValueError(
                f"Select needs size {size} along dimension {self.dim}, which must not be the batch, but it got a "
                f"tensor of shape {tuple(x.shape)}."
            )
        return self.dim % x.ndim


class Reshape(LinearOperator):
    """Gives each sample another shape, so that an operator on matrices or images can act on part of a vector.

    Args:
        before: the shape of a sample of the input, without the batch.
        after: that of the output. One of its sizes may be −1.

    Example:
        >>> (ts.Reshape(4, (2, 2)) @ ts.Select(range(1, 5), size=5))(torch.arange(5.0)[None])
        tensor([[[1., 2.],
                 [3., 4.]]])
    """

    is_isometry = is_coisometry = True
    evaluation_cost = Cost.LIGHT

    def __init__(self, before: int | Sequence[int], after: int | Sequence[int]) -> None:
        super().__init__()
        self.before, shape = (tuple(sizes) if isinstance(sizes, Sequence) else (sizes,) for sizes in (before, after))
        for size in (*self.before, *[1 if size == -1 else size for size in shape]):
            require_count("Each size of Reshape", size)
        count = math.prod(self.before)
        self.after = tuple(count // abs(math.prod(shape)) if size == -1 else size for size in shape)
        if math.prod(self.after) != count or shape.count(-1) > 1:
            raise ValueError(f"Reshape cannot turn the shape {self.before} into {shape}.")

    def forward(self, x: Tensor) -> Tensor:
        return _reshaped(x, self.before, self.after, "Reshape")

    def adjoint(self, y: Tensor) -> Tensor:
        return _reshaped(y, self.after, self.before, "The adjoint of Reshape")

    def norm_bound(self) -> Scalar:
        return 1.0


def _reshaped(x: Tensor, before: tuple[int, ...], after: tuple[int, ...], owner: str) -> Tensor:
    require_floating(x, owner)
    if x.shape[1:] != before:
        raise ValueError(f"{owner} takes a batch of samples of shape {before}, not a tensor {tuple(x.shape)}.")
    return x.reshape(x.shape[0], *after)
