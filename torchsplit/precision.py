"""Full precision for the certified path: TF32 and half precision round more coarsely than a norm bound allows for."""

import sys
import threading
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from .internals import after_backward_pass, readable_cudnn_flag

_backends: Any = torch.backends
_CPU_FLAGS = _backends.mkldnn.matmul, _backends.mkldnn.conv
_CUDA_FLAGS = _backends.cuda.matmul, _backends.cudnn.conv


def has_double(device: torch.device) -> bool:
    """Whether ``device`` has float64. Apple's GPUs do not."""
    if device.type in ("cpu", "cuda", "meta"):
        return True
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def widest(device: torch.device) -> torch.dtype:
    """The most precise real dtype on ``device``."""
    return torch.float64 if has_double(device) else torch.float32


@contextmanager
def flushed_denormals() -> Iterator[None]:
    """Take denormal numbers for zero, since a CPU is many times slower on them.

    The setting is this thread's. A thread that starts meanwhile inherits it, and keeps it.
    """
    flushed = sys.float_info.min / 2 == 0  # PyTorch cannot be asked, but the flag acts on Python's floats too.
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(flushed)


class _Hold:
    """Keeps TF32 off. PyTorch's flags are process-wide, so the first holder sets them and the last restores them."""

    lock, count, undo = threading.RLock(), 0, ExitStack()

    def __init__(self) -> None:
        with _Hold.lock:
            if _Hold.count == 0:
                _Hold.undo = _switch_off()
            _Hold.count += 1
        self.release = weakref.finalize(self, _Hold._let_go)

    @staticmethod
    def _let_go() -> None:
        with _Hold.lock:
            _Hold.count -= 1
            if _Hold.count == 0:
                _Hold.undo.close()


def _switch_off() -> ExitStack:
    """Ask for IEEE arithmetic everywhere. Closing the result takes that back."""
    cudnn = _backends.cudnn
    with ExitStack() as undo:
        with suppress(RuntimeError):  # PyTorch refuses to read its older flags once the newer ones contradict them.
            if (level := torch.get_float32_matmul_precision()) != "highest":
                for flag in (_backends.cuda.matmul, _backends.mkldnn.matmul):
                    undo.callback(setattr, flag, "fp32_precision", flag.fp32_precision)
                undo.callback(torch.set_float32_matmul_precision, level)
                torch.set_float32_matmul_precision("highest")
        for flag in (cudnn.conv, cudnn.rnn):  # The user's own `cudnn.flags()` may overwrite these meanwhile.
            undo.callback(_reset_if_changed, flag, flag.fp32_precision)
        with suppress(RuntimeError):
            if cudnn.allow_tf32:
                undo.callback(_allow_cudnn_tf32)
        undo.enter_context(readable_cudnn_flag())
        # A flag follows its parent until it is written, and cannot be made to again. So parents go first, and a flag
        # is written only if it did not follow: then what it reads is its own value.
        for flag in (_backends, cudnn, cudnn.rnn, *_CUDA_FLAGS, *_CPU_FLAGS):
            if flag.fp32_precision != "ieee":
                undo.callback(setattr, flag, "fp32_precision", flag.fp32_precision)
                flag.fp32_precision = "ieee"
        return undo.pop_all()


def _reset_if_changed(flag: Any, precision: str) -> None:
    if flag.fp32_precision != precision:
        flag.fp32_precision = precision


def _allow_cudnn_tf32() -> None:
    with suppress(RuntimeError):
        if _backends.cudnn.allow_tf32:
            return
    _backends.cudnn.allow_tf32 = True


def needs_hold(device: torch.device) -> bool:
    """Whether the flags allow ``device`` less than full precision, or would once another hold ends."""
    if torch.compiler.is_compiling() or device.type not in ("cpu", "cuda"):
        return False
    flags = _CUDA_FLAGS if device.type == "cuda" else _CPU_FLAGS
    with _Hold.lock:
        return _Hold.count > 0 or any(flag.fp32_precision in ("tf32", "bf16") for flag in flags)


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast and TF32 on ``device``. A compiled graph follows the TF32 setting in force when it runs."""
    if device.type == "meta":
        yield
        return
    hold = _Hold() if needs_hold(device) else None
    try:
        with torch.autocast(device.type, enabled=False):
            yield
    finally:
        if hold is not None:
            hold.release()


def full_precision_backward(output: Tensor) -> None:
    """Keep TF32 off from when a backward pass reaches this output until that pass ends or fails."""
    if output.requires_grad and needs_hold(output.device):
        output.register_hook(hold_until_the_pass_ends)


def hold_until_the_pass_ends(gradient: Tensor) -> None:
    """A hook. A pass that fails drops its callbacks, and with them the hold."""
    hold = _Hold()
    after_backward_pass(lambda: hold.release())
