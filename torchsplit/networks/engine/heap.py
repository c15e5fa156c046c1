"""Two hints to glibc's allocator, which change none of its settings. Elsewhere they do nothing."""

import ctypes
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from ...checks import is_concrete
from ...spaces import Blocks, Vector, leaves

SMALLEST = 2**14
"""A state with fewer numbers than this leaves holes that are not worth the call."""
BLOCK = 120_000
"""In bytes. glibc takes a block this small from its heap, whatever the process has done before."""
MOST_BLOCKS = 540

_libc: Any = ctypes.CDLL(None) if sys.platform == "linux" else None
if _IS_GLIBC := hasattr(_libc, "malloc_trim"):
    _libc.malloc.argtypes, _libc.malloc.restype, _libc.free.argtypes = (
        [ctypes.c_size_t],
        ctypes.c_void_p,
        [ctypes.c_void_p],
    )
_thread = threading.local()


@contextmanager
def reusing_memory(point: Vector) -> Iterator[None]:
    """Have each iteration within this reuse the last one's pages. Mapping them afresh can double its time.

    glibc gives free memory back at the top of its heap, but not below a block that is in use. So this grows the heap
    by up to 64 MB, and holds its topmost block until the end.
    """
    if not (_IS_GLIBC and _is_large(point)) or getattr(_thread, "is_holding", False):
        yield
        return
    count = min(MOST_BLOCKS, 400 * sum(t.nbytes for t in leaves(point)) // BLOCK)
    *lower, top = sorted(_libc.malloc(BLOCK) or 0 for _ in range(count))
    for block in lower:
        _libc.free(block)
    _thread.is_holding = True
    try:
        yield
    finally:
        _thread.is_holding = False
        _libc.free(top)


def release_free_memory(point: Vector) -> None:
    """Release the heap's free pages, if iterating on ``point`` may have left many.

    The small blocks of an autograd graph land in the holes that large tensors leave, and the next large tensor no
    longer fits there. A checkpointed network would then grow with its depth almost as if it kept everything.
    """
    if _IS_GLIBC and _is_large(point):
        _libc.malloc_trim(ctypes.c_size_t(0))


def _is_large(point: Vector) -> bool:
    if not isinstance(point, Tensor | Blocks):  # The caller's own check refuses it.
        return False
    tensors = leaves(point)
    return is_concrete(tensors[0]) and tensors[0].is_cpu and sum(t.numel() for t in tensors) >= SMALLEST
