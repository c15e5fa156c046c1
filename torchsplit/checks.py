"""Checks on values, made once a call and never inside a step."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

from .spaces import Vector, leaves


def is_concrete(t: Tensor) -> bool:
    """Whether the values of ``t`` can be read: not while tracing, nor on meta or fake tensors."""
    return not (torch.compiler.is_compiling() or t.is_meta or is_fake(t))


def require(condition: bool | Tensor, message: str, detail: Callable[[], str] | None = None) -> None:
    """Raise `ValueError` unless ``condition`` holds everywhere.

    A traced graph asserts the condition when it runs. ``detail`` adds to the message, and may read tensors' values.
    """
    if isinstance(condition, Tensor) and not is_concrete(condition):
        torch._assert_async(condition.all(), message)
    elif not (condition.all() if isinstance(condition, Tensor) else condition):
        raise ValueError(message if detail is None else f"{message} {detail()}")


def require_finite(v: Vector, name: str) -> None:
    """Refuse a vector that holds NaN or infinity."""
    for t in leaves(v):
        require(t.isfinite(), f"{name} contains NaN or infinity.")


def require_same_device(t: Tensor, name: str, x: Tensor) -> None:
    """Refuse an operator's tensor that is not on the device of its input."""
    if t.device != x.device:
        raise ValueError(f"{name} is on device {t.device}, but the input is on {x.device}. Move one with .to(device).")


def show(value: float | Tensor) -> str:
    """A scalar for a message: one number, or the span of a batch."""
    t = torch.as_tensor(value).detach()
    low, high = float(t.min()), float(t.max())
    return f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"
