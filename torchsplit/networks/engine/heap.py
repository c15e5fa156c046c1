"""Two hints to glibc's allocator. Elsewhere they do nothing."""

import ctypes
import sys
from functools import cache
from typing import Any

import torch

from ...checks import is_concrete
from ...spaces import Vector, leaves

SMALLEST = 2**14
"""A state with fewer numbers than this leaves holes that are not worth the call."""

_libc: Any = ctypes.CDLL(None) if sys.platform == "linux" else None


def release_free_memory(point: Vector) -> None:
    """Release the heap's free pages, if iterating on ``point`` may have left many.

    The small blocks of an autograd graph land in the holes that large tensors leave, and the next large tensor no
    longer fits there. A checkpointed network would then grow with its depth almost as if it kept everything.
    """
    if _is_large(point) and hasattr(_libc, "malloc_trim"):
        _libc.malloc_trim(ctypes.c_size_t(0))


def keep_free_memory(point: Vector) -> None:
    """Have each iteration reuse the last one's pages. Mapping them afresh can double its time.

    glibc keeps twice as much free memory as the largest block, below 32 MB, that the process has freed. So free one.
    """
    if _is_large(point):
        _free_a_block()


@cache
def _free_a_block() -> None:
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")


def _is_large(point: Vector) -> bool:
    tensors = leaves(point)
    return is_concrete(tensors[0]) and tensors[0].is_cpu and sum(t.numel() for t in tensors) >= SMALLEST
