"""What the operators that hold a matrix share."""

import math
from typing import Any

import torch
from torch import Tensor

from ...precision import has_double
from ...spaces import real_dtype
from ..coefficients import fit_coefficients


def multiply(M: Tensor, x: Tensor) -> Tensor:
    """Apply a matrix, shared or one for each sample, along the last dimension of ``x``."""
    if M.ndim == 2:
        return torch.nn.functional.linear(x, M)
    return (x.reshape(x.shape[0], -1, x.shape[-1]) @ M.mT).reshape(*x.shape[:-1], M.shape[-2])


def fit_matrix(M: Tensor, x: Tensor, name: str) -> Tensor:
    """A matrix that `multiply` can apply to ``x``, in the dtype of ``x``."""
    if x.ndim < 2 or M.shape[-1] != x.shape[-1] or (M.ndim == 3 and M.shape[0] not in (1, x.shape[0])):
        batch = M.shape[0] if M.ndim == 3 else "batch"
        raise ValueError(f"{name} needs an input of shape ({batch}, ..., {M.shape[-1]}), not {tuple(x.shape)}.")
    return fit_coefficients(M, x, name).to(x.dtype)


def widen(M: Tensor) -> Tensor:
    """``M`` in double precision, and so on the CPU if its own device has none."""
    return (M if has_double(M.device) else M.cpu()).to(torch.complex128 if M.is_complex() else torch.float64)


def rounding(M: Tensor) -> float:
    """The relative size below which an eigenvalue or singular value of ``M`` is taken for rounding."""
    dtype = real_dtype(M) if real_dtype(M) in (torch.float32, torch.float64) else torch.float32
    return 4 * math.sqrt(max(M.shape[-2:])) * torch.finfo(dtype).eps


def entry_noise(row_sums: Any, diagonal: Any, dtype: torch.dtype) -> Any:
    """What to add to the diagonal of a symmetric part, so that rounding cannot have left it indefinite.

    Each row has its own allowance, so that a large entry excuses nothing in a row of other units. The first term
    covers the rounding of the entries, by Gershgorin's theorem, and the second that of a computed Gram matrix.
    """
    eps = torch.finfo(dtype if dtype in (torch.float32, torch.float64) else torch.float32).eps
    return eps * (row_sums + 2 * math.sqrt(diagonal.shape[-1]) * diagonal) * (8 if dtype == torch.float64 else 1)


def is_monotone(M: Tensor) -> Tensor:
    """Whether the symmetric part of each dense matrix is semidefinite, to within the rounding of its entries."""
    wide = widen(M.detach())
    moduli = wide.abs()
    noise = entry_noise((moduli.sum(-1) + moduli.sum(-2)) / 2, moduli.diagonal(0, -2, -1), real_dtype(M))
    S = (wide + wide.mH) / 2 + torch.diag_embed(torch.where(noise > 0, noise, 1))
    return torch.linalg.cholesky_ex(S).info == 0
