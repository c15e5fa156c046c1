"""Work that belongs on the CPU, whatever `torch.set_default_device` says."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import wraps
from typing import ParamSpec

import torch
from torch import Tensor

Arguments = ParamSpec("Arguments")


@contextmanager
def cpu_by_default() -> Iterator[None]:
    """Make new tensors on the CPU. This is also a decorator."""
    # A device's context slows every call into PyTorch, so it is entered only where it changes something.
    with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
        yield


def drawn_on_the_cpu(draw: Callable[Arguments, Tensor]) -> Callable[Arguments, Tensor]:
    """Have a seed give the same tensor everywhere, and hand it over on the default device."""

    @wraps(draw)
    def wrapper(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Tensor:
        with cpu_by_default():
            drawn = draw(*arguments, **keywords)
        return drawn.to(torch.get_default_device())

    return wrapper
