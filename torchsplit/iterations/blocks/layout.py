"""Vectors laid out as rows of real numbers, so that a step over a thousand blocks is a few tensor operations."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...spaces import Blocks, Vector


class Space:
    """The shapes and dtypes of one block. `pack` is an isometry onto real tensors of shape ``(batch, size)``."""

    def __init__(self, like: Vector) -> None:
        self.form = form_of(like)
        self.parts = None if isinstance(like, Tensor) else [Space(part) for part in like]
        self.is_complex = isinstance(like, Tensor) and like.is_complex()
        self.is_flat = isinstance(like, Tensor) and like.ndim == 2 and not self.is_complex
        if self.parts is None:
            self.size: int = math.prod(like.shape[1:]) * (2 if self.is_complex else 1)
        else:
            self.size = sum([part.size for part in self.parts])

    def pack(self, v: Vector) -> Tensor:
        """``v`` as one row for each sample."""
        if form_of(v) != self.form:
            raise ValueError(
                f"The block has shape and dtype {self.form}, but an operator turns it into {form_of(v)}. "
                "Start from tensors of the solution's shape and dtype."
            )
        if self.is_flat:
            return v
        if self.parts is not None:
            return torch.cat([part.pack(u) for part, u in zip(self.parts, v, strict=True)], 1)
        return (torch.stack([v.real, v.imag], 1) if self.is_complex else v).reshape(v.shape[0], -1)

    def unpack(self, rows: Tensor) -> Vector:
        """The inverse of `pack`."""
        if self.is_flat:
            return rows.contiguous()
        if self.parts is not None:
            pieces = rows.split([part.size for part in self.parts], 1)
            return Blocks([part.unpack(piece) for part, piece in zip(self.parts, pieces, strict=True)])
        return (torch.complex(*rows.chunk(2, 1)) if self.is_complex else rows).reshape(self.form[0]).contiguous()


def form_of(v: Vector) -> Any:
    """The shape and dtype of a tensor, or a list of those of a vector's parts."""
    return (tuple(v.shape), v.dtype) if isinstance(v, Tensor) else [form_of(part) for part in v]


def columns(spans: Sequence[tuple[int, int]], device: torch.device) -> Tensor:
    """The indices in the spans ``(start, size)``, in order."""
    runs: list[tuple[int, int]] = []
    for start, size in spans:
        if runs and runs[-1][1] == start:
            runs[-1] = runs[-1][0], start + size
        else:
            runs.append((start, start + size))
    return torch.cat([torch.arange(start, stop, device=device) for start, stop in runs or [(0, 0)]])
