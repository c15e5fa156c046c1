"""Large work arrays that are quick to touch for the first time."""

import math

import numpy as np
import torch
from torch import Tensor

from ..checks import is_concrete

LARGE = 2**24
"""In bytes. A smaller array usually reuses memory that the process already has."""
ALIGNMENT = 64


def work_array(like: Tensor, *shape: int) -> Tensor:
    """``like.new_empty(shape)``. NumPy asks Linux for huge pages, which are mapped several times faster."""
    size = math.prod(shape) * like.element_size()
    if size < LARGE or not (like.is_cpu and is_concrete(like)):
        return like.new_empty(shape)
    raw = np.empty(size + ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % ALIGNMENT
    return torch.from_numpy(raw[start : start + size]).view(like.dtype).view(shape)
