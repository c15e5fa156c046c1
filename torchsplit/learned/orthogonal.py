"""Matrices of norm 1 for any weights."""

import math

import torch
from torch import Tensor

from ..linear.bounds import widened
from ..linear.portable import inverse_of


def cayley(raw: Tensor) -> Tensor:
    """Matrices of the shape of ``raw``, in double precision, whose columns (or rows, if fewer) are orthonormal.

    With ``X`` the top square of ``raw``, ``Y`` the rest and ``Z = X − Xᵀ + YᵀY``, it stacks ``(Id − Z)(Id + Z)⁻¹`` on
    ``2Y(Id + Z)⁻¹``, since ``(Id − Z)ᵀ(Id − Z) + 4YᵀY = (Id + Z)ᵀ(Id + Z)``. ``Z`` is monotone, so the inverse exists.
    Weights are clipped, which keeps it well conditioned. Zero gives the identity.
    """
    rows, columns = raw.shape[-2:]
    if rows < columns:
        return cayley(raw.mT).mT
    X, Y = (widened(raw).nan_to_num().clamp(-100, 100) / math.sqrt(rows)).split([columns, rows - columns], -2)
    identity = torch.eye(columns, dtype=X.dtype, device=X.device)
    inverse = inverse_of(identity + X - X.mT + Y.mT @ Y)
    return torch.cat([2 * inverse - identity, 2 * Y @ inverse], -2)


def cosine_basis(sizes: list[int], like: Tensor) -> Tensor:
    """The orthogonal matrix of the discrete cosine transform on a flattened grid. Its first row is constant."""
    basis = like.new_ones(1, 1)
    for n in sizes:
        k = torch.arange(n, dtype=like.dtype, device=like.device)
        rows = torch.cos(math.pi / n * k[:, None] * (k + 0.5))
        basis = torch.kron(basis, rows / rows.norm(dim=1, keepdim=True))
    return basis
