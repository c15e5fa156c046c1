"""Handing freed memory back to the system.

With glibc, the small blocks of an autograd graph land in the holes that large tensors leave, and the next large tensor
no longer fits there. A checkpointed network would then grow with its depth almost as if it kept everything.
"""

import ctypes
import sys

from ...checks import is_concrete
from ...spaces import Vector, leaves

SMALLEST = 2**14
"""A state with fewer numbers than this leaves holes that are not worth the call."""

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release_free_memory(point: Vector) -> None:
    """Release the heap's free pages, if iterating on ``point`` may have left many."""
    tensors = leaves(point)
    if _trim and is_concrete(tensors[0]) and tensors[0].is_cpu and sum(t.numel() for t in tensors) >= SMALLEST:
        _trim(ctypes.c_size_t(0))
