"""Tracing a step, compiling it, and running it."""

import ctypes
import os
import subprocess
from collections.abc import Callable
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor, nn

from ...component import Component
from ...iterations.core.plan import Plan, State
from ...linear.inputs import is_untraced
from ...spaces import from_leaves, leaves
from .source import Source
from .symbols import Given, Node, Symbol, channels_of

C_TYPES = {torch.float32: "float", torch.float64: "double"}
FLAGS = ("-std=c++17", "-O3", "-march=native", "-fno-math-errno", "-fno-trapping-math", "-fopenmp", "-shared", "-fPIC")
CACHE_BYTES = 2**19
"""The rows that a thread keeps should fit in its own cache."""
MOST_AT_ONCE = 16


def row_kernel(plan: Plan, state: State) -> Callable[[State, int], State] | None:
    """A function that makes several iterations of ``plan``, or ``None`` if its step is not one for this compiler.

    It takes real images on a CPU, arithmetic on each pixel and its channels, and `Gradient`.
    """
    images = leaves(state.point)
    source = _traced(plan, state) if _suits(plan, state) else None
    library = None if source is None else _build(source.text)
    if source is None or library is None:
        return None
    batch, _, height, width = images[0].shape
    pitch, threads = 16 * (width // 16 | 1) + 32, min(torch.get_num_threads(), batch * height)
    numbers = library.rows_of_room() * pitch
    # A band also computes a row beyond each end for each stage, which should be few beside its own.
    most = min(CACHE_BYTES // (numbers * images[0].element_size()), batch * height // (8 * threads * source.stages))
    most = max(1, min(most, MOST_AT_ONCE))
    room = images[0].new_empty(threads * most * numbers)

    planes = [plane[:, None] for plane in source.data]

    def advance(state: State, count: int) -> State:
        given, found = [t.contiguous() for t in leaves(state.point)], [t.new_empty(t.shape) for t in images]
        # The passes write by turns to these two, and the last to the one that is returned.
        spare = [t.new_empty(t.shape) for t in images] if count > most else []
        *tables, before = map(_table, (found, spare, given))
        data = _table(planes)
        for left in reversed(range(-(-count // most))):
            sizes = batch, height, width, pitch, min(most, count - left * most), threads
            library.iterate(before, tables[left % 2], data, room.data_ptr(), *sizes)
            before = tables[left % 2]
        return State(from_leaves(found, state.point))

    return advance


def _suits(plan: Plan, state: State) -> bool:
    """A user's own code is left to `torch.compile`, which notices when its Python does something else the next time."""
    first = leaves(state.point)[0]
    ours = type(plan) is Plan and type(plan.method).__module__.startswith("torchsplit.")
    if not (ours and first.ndim == 4 and first.dtype in C_TYPES and state.memory == ()):
        return False
    alike = all(
        t.is_cpu and is_untraced(t) and (t.dtype, len(t), t.shape[2:]) == (first.dtype, len(first), first.shape[2:])
        for t in leaves(state.point)
    )
    parts = [part for part in plan.ops.parts() if type(part) is not nn.ModuleList]
    return alike and all(isinstance(part, Component) and part.evidence() == "proved" for part in parts)


def _traced(plan: Plan, state: State) -> Source | None:
    images = leaves(state.point)
    numbers = iter(range(sum(t.shape[1] for t in images)))
    try:
        symbols = [Symbol.of([Given(next(numbers)) for _ in range(t.shape[1])], t) for t in images]
        after = plan.advance(State(from_leaves(symbols, state.point)))
        results: list[Node] = []
        for t, symbol in zip(leaves(after.point), symbols, strict=True):
            if (t.shape, t.dtype, after.memory) != (symbol.shape, symbol.dtype, ()):
                return None
            results += channels_of(t, symbol)
        return Source(results, C_TYPES[images[0].dtype])
    except Exception:  # Mostly `Unsupported`. A fault of the problem shows again in the plain step, as itself.
        return None


def _table(images: list[Tensor]) -> Any:
    """Where each channel starts, with its strides between samples and between rows."""
    numbers = []
    for t in images:
        sample, channel, row, _ = t.stride()
        for n in range(t.shape[1]):
            numbers += [t.data_ptr() + n * channel * t.element_size(), sample, row]
    return (ctypes.c_int64 * len(numbers))(*numbers)


@cache
def _build(text: str) -> Any:
    """The library for this processor, or ``None`` where it cannot be built."""
    try:
        with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            source, built = Path(folder, "kernel.cpp"), str(Path(folder, "kernel.so"))
            source.write_text(text, "utf-8")
            subprocess.run([os.environ.get("CXX", "c++"), *FLAGS, source, "-o", built], check=True, capture_output=True)
            library = ctypes.CDLL(built)
    except (OSError, subprocess.CalledProcessError):
        return None
    library.iterate.argtypes, library.iterate.restype = [ctypes.c_void_p] * 4 + [ctypes.c_int64] * 6, None
    return library
