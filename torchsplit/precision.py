"""Full precision for the certified path: TF32 and half precision round more coarsely than a norm bound allows for."""

import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor


class _Hold:
    """Keeps TF32 off. PyTorch's flags are process-wide, so the first holder saves them and the last restores them."""

    lock, count = threading.RLock(), 0
    saved: tuple[str, ...] = ()

    def __init__(self) -> None:
        with _Hold.lock:
            if _Hold.count == 0:
                _Hold.saved = tuple(backend.fp32_precision for backend in _backends())
                for backend in _backends():
                    backend.fp32_precision = "ieee"
            _Hold.count += 1
        self.release = weakref.finalize(self, _Hold._let_go)

    @staticmethod
    def _let_go() -> None:
        with _Hold.lock:
            _Hold.count -= 1
            if _Hold.count == 0:
                for backend, precision in zip(_backends(), _Hold.saved, strict=True):
                    backend.fp32_precision = precision


def _backends() -> list[Any]:
    return [torch.backends.cuda.matmul, torch.backends.cudnn.conv]  # type: ignore[attr-defined]


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast and TF32 on ``device``. A compiled graph follows the TF32 setting in force when it runs."""
    if device.type == "meta":
        yield
        return
    hold = _Hold() if device.type == "cuda" and not torch.compiler.is_compiling() else None
    try:
        with torch.autocast(device.type, enabled=False):
            yield
    finally:
        if hold is not None:
            hold.release()


def full_precision_backward(output: Tensor) -> None:
    """Keep TF32 off from when a backward pass reaches this output until that pass ends or fails."""
    if output.is_cuda and output.requires_grad and not torch.compiler.is_compiling():
        output.register_hook(hold_until_the_pass_ends)


def hold_until_the_pass_ends(gradient: Tensor) -> None:
    """A hook. A pass that fails drops its callbacks, and with them the hold."""
    hold = _Hold()
    torch.autograd.Variable._execution_engine.queue_callback(lambda: hold.release())
