"""Matrices in double precision, where the device has it, along the last axis. They serve exact solves."""

import torch
from torch import Tensor

from ..precision import widest
from ..spaces import Scalar, Vector, as_scalar

LARGEST = 2048
"""The most columns for which a dense normal matrix is formed."""


def is_small(like: Vector) -> bool:
    """Whether a matrix on such vectors may be formed."""
    return isinstance(like, Tensor) and like.ndim > 1 and like.shape[-1] <= LARGEST


def times(factor: Scalar, M: Tensor) -> Tensor:
    """A matrix times a scalar, which gives one matrix for each sample if the scalar has a batch."""
    return as_scalar(factor, M)[..., None, None] * M


def identity_like(like: Tensor) -> Tensor:
    """The identity on vectors like this one."""
    dtype = torch.promote_types(like.dtype, widest(like.device))
    return torch.eye(like.shape[-1], dtype=dtype, device=like.device)


def total(matrices: list[Tensor | None]) -> Tensor | None:
    """The sum, if every term is known."""
    known = [M for M in matrices if M is not None]
    return sum(known[1:], known[0]) if len(known) == len(matrices) else None
