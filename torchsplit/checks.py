"""Checks on values, made once a call and never inside a step."""

import inspect
import numbers
import warnings
from collections.abc import Callable

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake
from torch.cuda import is_current_stream_capturing as capturing

from .spaces import Vector, leaves


def is_concrete(t: Tensor) -> bool:
    """Whether ``t`` can be read: not while tracing or under `torch.vmap`, nor if it is a meta or fake tensor."""
    return not (torch.compiler.is_compiling() or t.is_meta or is_fake(t) or _unmapped(t) is not t)


def _unmapped(t: Tensor) -> Tensor:
    """All the values of a tensor that `torch.vmap` maps over, and any other tensor as it is."""
    functorch, inner, mapped = torch._C._functorch, t, False
    while functorch.is_functorch_wrapped_tensor(inner):
        inner, mapped = functorch.get_unwrapped(inner), mapped or functorch.is_batchedtensor(inner)
    return inner if mapped else t


def require(condition: bool | Tensor, message: str, detail: Callable[[], str] | None = None) -> None:
    """Raise `ValueError` unless ``condition`` holds everywhere.

    A traced or captured graph asserts it when it runs. ``detail`` adds to the message, and may read tensors' values.
    """
    if isinstance(condition, Tensor) and not torch.compiler.is_compiling() and _unmapped(condition) is not condition:
        condition, detail = _unmapped(condition), None
    if isinstance(condition, Tensor) and (not is_concrete(condition) or (condition.is_cuda and capturing())):
        torch._assert_async(condition.all(), message)
    elif not (condition.all() if isinstance(condition, Tensor) else condition):
        raise ValueError(message if detail is None else f"{message} {detail()}")


def require_count(name: str, value: object) -> None:
    """Refuse anything but a positive integer."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")


def require_size(name: str, value: object, low: int, high: int, *, multiple: int = 1) -> None:
    """Refuse a size that is not an integer in ``[low, high]`` and a multiple of ``multiple``."""
    if isinstance(value, bool) or not isinstance(value, int) or not low <= value <= high or value % multiple:
        kind = "an integer" if multiple == 1 else f"a multiple of {multiple}"
        raise ValueError(f"{name} must be {kind} from {low} to {high}, not {value!r}.")


def require_finite(v: Vector, name: str) -> None:
    """Refuse a vector that holds NaN or infinity."""
    for t in leaves(v):
        require(t.isfinite(), f"{name} contains NaN or infinity.")


def require_same_device(t: Tensor, name: str, x: Tensor) -> None:
    """Refuse an operator's tensor that is not on the device of its input."""
    if t.device != x.device:
        raise ValueError(f"{name} is on device {t.device}, but the input is on {x.device}. Move one with .to(device).")


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line outside torchsplit and PyTorch, however many modules lie between."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("torchsplit", "torch"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def show(value: float | Tensor) -> str:
    """A scalar for a message: one number, or the span of a batch."""
    t = torch.as_tensor(value).detach()
    low, high = float(t.min()), float(t.max())
    return f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"
