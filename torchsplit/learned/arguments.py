"""Checks on the sizes and inputs of learned operators."""

import math
from typing import Any

import torch
from torch import Tensor

from ..checks import require_count, require_same_device


def check_counts(owner: str, **counts: Any) -> None:
    """Refuse a size that is not a positive integer."""
    for name, count in counts.items():
        require_count(f"{owner}'s {name}", count)


def check_scale(owner: str, name: str, value: float) -> float:
    """Refuse a length that is not positive and finite."""
    if not 0 < value < math.inf:
        raise ValueError(f"The {name} of {owner} must be positive and finite, not {value}.")
    return float(value)


def checked_input(x: Any, owner: str, weight: Tensor) -> Tensor:
    """One tensor on the device of the weights. Half precision is widened, as it rounds too coarsely for the bounds."""
    if not isinstance(x, Tensor):
        raise TypeError(f"{owner} acts on one tensor, not a {type(x).__name__}. For several, use ts.Product.")
    if not (x.is_floating_point() or x.is_complex()):
        raise TypeError(f"{owner} needs a floating-point input, not {x.dtype}.")
    require_same_device(weight, owner, x)
    return x.float() if x.dtype in (torch.float16, torch.bfloat16) else x


def bounded(raw: Tensor, limit: float) -> Tensor:
    """Any value, infinity and NaN included, brought smoothly inside ``±limit``."""
    return limit * torch.tanh(raw.nan_to_num() / limit)
