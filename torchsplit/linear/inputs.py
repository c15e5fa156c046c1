"""What linear maps ask of their coefficients and inputs."""

import reprlib
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from ..checks import require_finite
from ..component import follow
from ..internals import are_transforms_active, in_forward_mode, is_legacy_batched


def as_coefficients(value: Any, name: str) -> Tensor:
    """A tensor, array or nested list as a finite, non-empty floating-point tensor. A parameter stays itself."""
    if not isinstance(value, Tensor):
        # A copy, because torch refuses the negative strides of a flipped array.
        value = torch.as_tensor(value.copy() if hasattr(value, "copy") else value)
    if not (value.is_floating_point() or value.is_complex()):
        value = value.to(torch.get_default_dtype())
    if value.numel() == 0:
        raise ValueError(f"{name} is empty: its shape is {tuple(value.shape)}.")
    require_finite(value.detach(), name)
    return value


def as_indices(value: Any, name: str) -> list[int]:
    """A list, range, array or tensor of integers as a list that is not empty."""
    indices = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(indices, Sequence) or any(isinstance(k, bool) or not isinstance(k, Integral) for k in indices):
        raise TypeError(f"{name} must be a list or a vector of integers, not {reprlib.repr(indices)}.")
    if not indices:
        raise ValueError(f"{name} must be a list that is not empty.")
    return [int(k) for k in indices]


def require_floating(x: Any, owner: str) -> None:
    """Refuse anything but one real or complex floating-point tensor."""
    if not isinstance(x, Tensor):
        raise TypeError(f"{owner} takes one tensor, not a {type(x).__name__}.")
    if not (x.is_floating_point() or x.is_complex()):
        raise TypeError(f"{owner} takes a floating-point tensor, not {x.dtype}. Convert it with .float().")


def require_signal(x: Any, ndim: int, owner: str) -> None:
    """Refuse anything but a batch of signals, images or volumes with ``ndim`` spatial axes."""
    require_floating(x, owner)
    if x.ndim != ndim + 2:
        axes = ("length", "height, width", "depth, height, width")[ndim - 1]
        raise ValueError(f"{owner} takes a tensor of shape (batch, channels, {axes}), not {tuple(x.shape)}.")


def require_ndim(ndim: int) -> None:
    """Refuse a number of spatial axes other than 1, 2 or 3."""
    if ndim not in (1, 2, 3):
        raise ValueError(f"ndim is the number of spatial axes and must be 1, 2 or 3, not {ndim!r}.")


def fitted(coefficients: Tensor, x: Tensor, name: str) -> Tensor:
    """`follow`, refusing an integer input, to whose dtype the coefficients would be truncated."""
    if isinstance(x, Tensor) and x.dtype == coefficients.dtype and x.device == coefficients.device:
        return coefficients
    require_floating(x, f"A map with {name[0].lower()}{name[1:]}")
    return follow(coefficients, x, name)


def is_fused() -> bool:
    """Whether `torch.compile` is tracing. An exported graph keeps to plain forms and PyTorch's own operators."""
    return torch.compiler.is_compiling() and not torch.compiler.is_exporting()


def is_transformed() -> bool:
    """Whether a compiler or a transform of `torch.func` is at work."""
    return torch.compiler.is_compiling() or are_transforms_active()


def is_untraced(x: Tensor) -> bool:
    """Whether no compiler, transform or mode of differentiation is following ``x``."""
    return not (
        is_transformed() or (x.requires_grad and torch.is_grad_enabled()) or in_forward_mode() or is_legacy_batched(x)
    )
