"""Values as a scanner's file yields them: arrays of any type and byte order, NumPy's integers, and angles."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_readings(value: Any, name: str) -> Tensor:
    """A tensor, an array, an HDF5 data set or a number as a tensor of at least single precision."""
    if not isinstance(value, Tensor):
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{name} must be a tensor or an array of numbers, not {array.dtype} values.")
        # A copy, because torch refuses flipped, read-only and big-endian arrays.
        value = torch.from_numpy(array.astype(array.dtype.newbyteorder("=") if array.dtype.kind in "fc" else "f4"))
    return value.to(torch.promote_types(value.dtype, torch.float32) if value.dtype.is_signed else torch.float32)


def as_whole(value: Any) -> Any:
    """Python's integers in place of NumPy's and PyTorch's, alone or in a sequence. Anything else stays as it is."""
    if isinstance(value, Tensor | np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(map(as_whole, value))
    return int(value) if isinstance(value, numbers.Integral) else value


def looks_like_radians(degrees: Tensor) -> bool:
    """Whether three or more views make more sense in radians than in degrees."""
    if degrees.shape[-1] < 3:
        return False
    span, step = degrees.amax(-1) - degrees.amin(-1), degrees.diff().abs().median()
    # Steps of a golden angle go on for many turns: of a whole turn, of a half, or a tiny one.
    shares = (0.763932, 1.236068, *(1 / (0.618034 + n) for n in range(1, 11)))
    golden = any(abs(step - math.pi * share) < 1e-3 * share for share in shares)
    # A few turns in radians step by a round number of degrees, or by a whole fraction of a turn, once converted.
    mean = span.double() / (degrees.shape[-1] - 1)
    converted = _is_whole(10 * mean.rad2deg()) | _is_whole(2 * math.pi / mean)
    even = (mean - step).abs() < 1e-3 * mean
    turns = bool((even & converted & ~_is_whole(span) & (span < 20 * math.pi)).all())
    round_as_given = bool((even & _is_whole(100 * mean)).all())
    return ((golden or turns) and not round_as_given) or bool(((span > 0) & (span < 4.01 * math.pi)).all())


def _is_whole(x: Tensor) -> Tensor:
    return (x - x.round()).abs() < 3e-7 * x.abs()
