"""Full precision for the certified path: TF32 and half precision round more coarsely than a norm bound allows for."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast and TF32 on ``device``. A compiled graph follows the TF32 setting in force when it runs."""
    if device.type == "meta":
        yield
        return
    backends: list[Any] = []
    if device.type == "cuda" and not torch.compiler.is_compiling():
        cudnn: Any = torch.backends.cudnn
        backends = [torch.backends.cuda.matmul, cudnn.conv]
    before = [backend.fp32_precision for backend in backends]
    try:
        for backend in backends:
            backend.fp32_precision = "ieee"
        with torch.autocast(device.type, enabled=False):
            yield
    finally:
        for backend, precision in zip(backends, before, strict=True):
            backend.fp32_precision = precision
