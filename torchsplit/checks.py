"""Checks on values, made once a call and never inside a step."""

import inspect
import numbers
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor
from torch.cuda import is_current_stream_capturing as capturing

from .internals import across_maps, assert_on_device, is_fake, is_legacy_batched
from .spaces import Vector, leaves

FREE_TO_READ = {"cpu"}
"""The devices on which reading a value does not make the host wait."""


class _Check(NamedTuple):
    holds: Tensor
    message: str
    detail: Callable[[], str] | None
    explains_nan: bool


class _Waiting(threading.local):
    checks: list[_Check] | None = None


_waiting = _Waiting()


def is_free_to_read(t: Tensor) -> bool:
    """Whether ``t`` can be read without a host synchronisation."""
    return t.device.type in FREE_TO_READ and is_concrete(t)


def is_captured(t: Tensor) -> bool:
    """Whether work on ``t`` is being recorded into a CUDA graph, which forbids reading it."""
    return t.is_cuda and is_concrete(t) and capturing()


def is_concrete(t: Tensor) -> bool:
    """Whether ``t`` can be read: not while tracing or under `torch.vmap`, nor if it is a meta or fake tensor."""
    return not (torch.compiler.is_compiling() or t.is_meta or is_fake(t) or across_maps(t) is not t)


def refuse_mapping(t: Tensor, name: str) -> None:
    """Refuse a tensor that is mapped over, in a loop that stops by its values."""
    if not torch.compiler.is_compiling() and (across_maps(t) is not t or is_legacy_batched(t)):
        raise NotImplementedError(
            f"{name} cannot be mapped over, because its number of iterations depends on the data. In place of vmap, "
            "join the mapped axis to the batch: reshape it into dimension 0. For a Jacobian, use "
            "torch.autograd.functional.jacobian without vectorize."
        )


def require(
    condition: bool | Tensor, message: str, detail: Callable[[], str] | None = None, *, explains_nan: bool = False
) -> None:
    """Raise `ValueError` unless ``condition`` holds everywhere. A traced or captured graph asserts it when it runs.

    Args:
        condition: what must hold.
        message: the error's.
        detail: adds to the message, and may read tensors' values.
        explains_nan: the fault would show anyway, as NaN in the result, so `checks_together` need not wait for it.
    """
    if isinstance(condition, Tensor):
        if (every := across_maps(condition)) is not condition:
            condition, detail = every, None
        if not is_concrete(condition) or is_captured(condition):
            return assert_on_device(condition.all(), message)
        if _waiting.checks is not None:
            return _waiting.checks.append(_Check(condition.all(), message, detail, explains_nan))
        condition = bool(condition.all())
    if not condition:
        raise ValueError(message if detail is None else f"{message} {detail()}")


@contextmanager
def checks_together() -> Iterator[None]:
    """Read the tensors that `require` is given here at the end, in one synchronisation, or none if they explain NaN."""
    if torch.compiler.is_compiling() or _waiting.checks is not None:
        yield
        return
    checks = _waiting.checks = []
    try:
        yield
    finally:  # A failed check is the cause of any error that followed it.
        _waiting.checks = None
        if not all(check.explains_nan and not is_free_to_read(check.holds) for check in checks):
            flags = torch.stack([check.holds.to(checks[-1].holds.device) for check in checks]).tolist()
            for holds, check in zip(flags, checks, strict=True):
                require(holds, check.message, check.detail)


def require_count(name: str, value: object) -> None:
    """Refuse anything but a positive integer."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")


def require_size(name: str, value: object, low: int, high: int, *, multiple: int = 1) -> None:
    """Refuse a size that is not an integer in ``[low, high]`` and a multiple of ``multiple``."""
    if isinstance(value, bool) or not isinstance(value, int) or not low <= value <= high or value % multiple:
        kind = "an integer" if multiple == 1 else f"a multiple of {multiple}"
        raise ValueError(f"{name} must be {kind} from {low} to {high}, not {value!r}.")


def require_finite(v: Vector, name: str, *, explains_nan: bool = False) -> None:
    """Refuse a vector that holds NaN or infinity."""
    for t in leaves(v):
        require(t.isfinite(), f"{name} contains NaN or infinity.", explains_nan=explains_nan)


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
    t = torch.as_tensor(value, device="cpu").detach()
    low, high = float(t.min()), float(t.max())
    return f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"
