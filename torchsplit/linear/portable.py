"""Norms and inverses of small matrices, by products alone where a factorisation will not do.

ONNX has no factorisations, and on a GPU those that find eigenvalues synchronise with the host.
"""

import torch
from torch import Tensor

from ..checks import FREE_TO_READ, is_captured, is_concrete

SMALL = 256
"""Up to this size, products on a GPU are preferred to a synchronisation."""
SQUARINGS = 36
NEWTON_STEPS = 100
"""The error is squared once the steps exceed ``log₂(nκ²)``, so these serve condition numbers up to 1e12."""


def for_onnx() -> bool:
    """Whether `torch.onnx.export` is tracing."""
    return torch.compiler.is_exporting() and torch.onnx.is_in_onnx_export()


def by_products(M: Tensor) -> bool:
    """Whether to bound this matrix's eigenvalues without factorising it."""
    waits = is_concrete(M) and M.device.type not in FREE_TO_READ
    return for_onnx() or is_captured(M) or (waits and max(M.shape[-2:]) <= SMALL)


def spectral_norm(M: Tensor) -> Tensor:
    """The largest singular value of each matrix.

    By products it is an upper bound, as ``‖M‖² = ‖M*M‖`` and the Frobenius norm exceeds the spectral one. Each squaring
    takes the root of that excess, and of its own rounding, which is at most ``n²ε``.
    """
    if not by_products(M):
        return torch.linalg.svdvals(M)[..., 0]
    peak = M.detach().abs().amax((-2, -1), keepdim=True)
    bound = peak * (1 + (max(M.shape[-2:]) ** 2 + 2 * SQUARINGS) * torch.finfo(peak.dtype).eps)
    M = torch.where(peak > 0, M / torch.where(peak > 0, peak, 1), 1)
    for k in range(SQUARINGS):
        size = (M * M.conj()).real.sum((-2, -1), keepdim=True)
        bound, M = bound * size ** (0.5 ** (k + 1)), M.mH @ M / size
    return bound[..., 0, 0]


def eigenvalue_range(gram: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the largest eigenvalue of each positive semidefinite matrix, or bounds around them."""
    if not by_products(gram):
        values = torch.linalg.eigvalsh(gram)
        return values[..., 0], values[..., -1]
    largest = spectral_norm(gram)
    return largest - spectral_norm(largest[..., None, None] * _identity(gram) - gram), largest


def inverse_of(M: Tensor) -> Tensor:
    """The inverse of each matrix; for ONNX, by the iteration of Newton and Schulz."""
    if not for_onnx():
        return torch.linalg.inv_ex(M).inverse
    X, two = M.mT / M.square().sum((-2, -1), keepdim=True), 2 * _identity(M)
    for _ in range(NEWTON_STEPS):
        X = X @ (two - M @ X)
    return X


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
