"""A dense matrix."""

from typing import Self, TypeAlias

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..checks import is_captured, is_concrete, require_finite
from ..internals import version_of
from ..linear.inputs import is_untraced
from ..spaces import Scalar, root
from .base import LinearOperator, Solver
from .bounds import round_down, round_up, widened
from .inputs import as_coefficients, fitted, require_floating
from .portable import SMALL, eigenvalue_range, inverse_of

_Facts: TypeAlias = tuple[Tensor | None, tuple[Tensor, Tensor]]
"""A matrix's Gram matrix, where that is the faster way to its normal map, and the range of its singular values."""
_known = WeakIdKeyDictionary()


class Matrix(LinearOperator):
    """``x ↦ Mx`` along the last axis: ``(batch, …, n) → (batch, …, m)``.

    Args:
        M: real or complex, of shape ``(m, n)``, or ``(batch, m, n)`` for one matrix a sample. An `nn.Parameter`
            is learned, and the bounds follow it. With over 256 rows and columns and no gradient to track, its bounds
            are worked out once, and kept beside a copy of it and its Gram matrix for as long as the tensor lives.

    Example:
        >>> ts.Matrix(torch.tensor([[1.0, 2.0]]))(torch.ones(1, 2))
        tensor([[3.]])
    """

    M: Tensor
    _gram: Tensor | None = None
    _bounds: tuple[Tensor, Tensor] | None = None
    _prepared_at: int | None = None

    def __init__(self, M: Tensor) -> None:
        super().__init__()
        if isinstance(M, Tensor) and M.layout != torch.strided:
            raise TypeError("Matrix takes a dense tensor. Use SparseMatrix(M).")
        M = as_coefficients(M, "The matrix")
        if M.ndim not in (2, 3):
            raise ValueError(f"Matrix takes a tensor of shape (m, n) or (batch, m, n), not {tuple(M.shape)}.")
        self.hold("M", M)

    def forward(self, x: Tensor) -> Tensor:
        return _times(self.M, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return _times(self.M, y, adjoint=True)

    def normal(self, x: Tensor) -> Tensor:
        return (
            self.adjoint(self.forward(x))
            if self._gram is None or self._is_stale()
            else _times(self._gram, x, adjoint=True)
        )

    def norm_bound(self) -> Scalar:
        return self._range()[1]

    def lower_bound(self) -> Scalar:
        return self._range()[0]

    def normal_solver(self, gamma: Scalar, like: Tensor) -> Solver:
        M = _fit(self.M, like)
        gram = _small_gram(M)
        step = widened(gamma).reshape(*gamma.shape, 1, 1) if isinstance(gamma, Tensor) else gamma
        identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        inverse = inverse_of(identity + step * gram)
        if M.shape[-2] >= M.shape[-1]:
            inverse = inverse.to(M.dtype)
            return lambda v: _times(inverse, v)
        # Woodbury, since MM* is the smaller Gram matrix.
        gain = (step * inverse @ widened(M)).to(M.dtype)
        return lambda v: v - _times(M, _times(gain, v), adjoint=True)

    def prepare(self, x: Tensor) -> Self:
        M = _fit(self.M, x)
        require_finite(M, "The matrix", explains_nan=True)
        keeps = min(M.shape[-2:]) > SMALL and is_untraced(M) and is_concrete(M) and not is_captured(M)
        gram, bounds = _remembered(self.M, M) if keeps else _worked_out(M)
        return self.replace(M=M, _gram=gram, _bounds=bounds, _prepared_at=version_of(M))

    def dense_normal(self, like: Tensor) -> Tensor:
        return widened(self.M).mH @ widened(self.M)

    def as_matrix(self, like: Tensor) -> Tensor:
        return widened(self.M)

    def _range(self) -> tuple[Tensor, Tensor]:
        return (
            _singular_range(self.M, _small_gram(self.M)) if self._bounds is None or self._is_stale() else self._bounds
        )

    def _is_stale(self) -> bool:
        """Whether the matrix has changed in place since `prepare`, as a parameter does in an optimiser's step."""
        return not torch.compiler.is_compiling() and self._prepared_at not in (None, version_of(self.M))


def _worked_out(M: Tensor) -> _Facts:
    (m, n), small = M.shape[-2:], _small_gram(M)
    # One product with M*M beats two with M up to n = 2m, and wherever the calls cost more than the arithmetic.
    gram = (small if m >= n else widened(M).mH @ widened(M)).to(M.dtype) if n <= max(2 * m, 128) else None
    return gram, _singular_range(M, small)


def _remembered(owner: Tensor, M: Tensor) -> _Facts:
    """`_worked_out`, kept while ``owner`` lives. Only a copy shows every change, such as one made through NumPy."""
    copy, facts = _known.get(owner, (None, None))
    if copy is None or (copy.dtype, copy.device) != (M.dtype, M.device) or not torch.equal(copy, M):
        with torch.inference_mode(False), torch.no_grad():
            copy, facts = _known[owner] = M.clone(), _worked_out(M)
    return facts


def _fit(M: Tensor, x: Tensor, adjoint: bool = False) -> Tensor:
    require_floating(x, "Matrix")
    size = M.shape[-2 if adjoint else -1]
    batch = M.shape[0] if M.ndim == 3 else 1
    if x.ndim < 2 or x.shape[-1] != size or (batch != 1 and batch != x.shape[0]):
        raise ValueError(
            f"{'The adjoint of a' if adjoint else 'A'} Matrix of shape {tuple(M.shape)} takes a tensor of shape "
            f"({'batch' if batch == 1 else batch}, …, {size}), not {tuple(x.shape)}."
        )
    M = fitted(M, x, "The matrix")
    return M.to(x.dtype) if x.is_complex() else M


def _times(M: Tensor, x: Tensor, adjoint: bool = False) -> Tensor:
    # A small problem's time goes in Python, so the usual case is one test and one call.
    usual = isinstance(x, Tensor) and x.dtype == M.dtype and x.ndim == 2 == M.ndim and x.device == M.device
    if usual and x.shape[1] == M.shape[0 if adjoint else 1]:
        return torch.mm(x, M.conj() if M.is_complex() else M) if adjoint else torch.nn.functional.linear(x, M)
    M = _fit(M, x, adjoint)
    x, factor = x.to(M.dtype), M.conj() if adjoint else M.mT
    if M.ndim == 2:
        return x @ factor
    return (x.reshape(x.shape[0], -1, x.shape[-1]) @ factor).reshape(*x.shape[:-1], -1)


def _small_gram(M: Tensor) -> Tensor:
    M = widened(M)
    return M.mH @ M if M.shape[-2] >= M.shape[-1] else M @ M.mH


def _singular_range(M: Tensor, gram: Tensor) -> tuple[Tensor, Tensor]:
    least, most = eigenvalue_range(gram)
    # Forming the Gram matrix and finding its eigenvalues both err by a multiple of its trace.
    error = 4 * max(M.shape[-2:]) * torch.finfo(most.dtype).eps * gram.diagonal(0, -2, -1).real.sum(-1)
    largest = root(most + error)
    smallest = root(least - error) if M.shape[-2] >= M.shape[-1] else torch.zeros_like(largest)
    return round_down(smallest, largest, M), round_up(largest, M)
