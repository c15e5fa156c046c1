"""A C++ kernel for total-variation denoising, whose traced step is bound by its temporary tensors."""

import ctypes
import os
import subprocess
from collections.abc import Callable
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, cast

import torch

from ...linear.gradient import Gradient
from ...linear.inputs import is_untraced
from ...operators.closed_forms.least_squares import LeastSquares
from ...operators.closed_forms.norms import GroupL2
from ...spaces import Blocks, as_scalar
from ..core.plan import Plan, State

C_TYPES = {torch.float32: "float", torch.float64: "double"}
FLAGS = ("-std=c++17", "-O3", "-march=native", "-fno-math-errno", "-fno-trapping-math", "-fopenmp", "-shared", "-fPIC")
MOST_CHANNELS = 4
"""The kernel unrolls its loops over channels, which pays only for a few."""


def denoising_kernel(plan: Plan, state: State) -> Callable[[State, int], State] | None:
    """A function that makes several iterations of ``plan``, or ``None`` if this is not the kernel's problem.

    The types must match exactly, since a subclass may compute something else.
    """
    if type(plan) is not Plan:
        return None
    A, B, L, image = cast(Any, (plan.ops.A, plan.ops.B, plan.ops.L, state.point[0]))
    if (type(A), type(B), type(L)) != (LeastSquares, GroupL2, Gradient) or L.ndim != 2:
        return None
    if A.slope is None or B.dim != 1 or B.count is not None or B.weight.ndim > 1:
        return None
    if not (image.is_cpu and image.dtype in C_TYPES and image.shape[1] <= MOST_CHANNELS and is_untraced(image)):
        return None
    iterate = _build(C_TYPES[image.dtype], image.shape[1])
    if iterate is None:
        return None
    tau, sigma, relaxation = plan.steps
    values = (tau, sigma, relaxation, 1 / (1 + tau * A.slope), B.weight)
    coefficients = torch.stack([as_scalar(value, image).expand(len(image)) for value in values], 1)
    pull = A.resolvent(torch.zeros_like(image), tau).to(image.dtype).contiguous()
    ahead = torch.empty_like(pull)

    def advance(state: State, count: int) -> State:
        x, y = (t.clone(memory_format=torch.contiguous_format) for t in state.point)
        pointers = [t.data_ptr() for t in (x, y, ahead, pull, coefficients)]
        iterate(*pointers, len(x), *x.shape[2:], count, torch.get_num_threads())
        return State(Blocks([x, y]))

    return advance


@cache
def _build(real: str, channels: int) -> Callable[..., None] | None:
    """The kernel for this processor, or ``None`` where it cannot be built, so that the traced step takes over."""
    source = Path(__file__).with_suffix(".cpp")
    try:
        with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            library = str(Path(folder, "kernel.so"))
            macros = f"-DREAL={real}", f"-DCHANNELS={channels}"
            command = [os.environ.get("CXX", "c++"), *FLAGS, *macros, str(source), "-o", library]
            subprocess.run(command, check=True, capture_output=True)
            iterate = ctypes.CDLL(library).iterate
    except (OSError, subprocess.CalledProcessError):
        return None
    iterate.argtypes, iterate.restype = [ctypes.c_void_p] * 5 + [ctypes.c_int64] * 5, None
    return iterate
