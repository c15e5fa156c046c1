"""A hint to glibc's allocator, which changes none of its settings. Elsewhere it does nothing."""

import ctypes
import sys
from typing import Any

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


def _is_large(point: Vector) -> bool:
    tensors = leaves(point)
    return is_concrete(tensors[0]) and tensors[0].is_cpu and sum(t.numel() for t in tensors) >= SMALLEST
