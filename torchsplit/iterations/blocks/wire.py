"""What passes between the coordinator and a worker. Nothing is pickled unless it leaves the process."""

import io
import pickle
import traceback
from typing import Any, NoReturn

import numpy
import torch
from torch import Tensor

from ...precision import full_precision
from .block import Block
from .errors import BlockError


class Packet:
    """A message or a reply. It travels as an array: a pickled tensor is slower, and takes its whole storage along."""

    def __init__(self, rows: Tensor) -> None:
        self.rows = rows

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrive, (self.rows.detach().cpu().numpy(), str(self.rows.device))


def _arrive(array: numpy.ndarray, device: str) -> Packet:
    return Packet(torch.from_numpy(numpy.array(array)).to(device))


class Missing:
    """The reply of a process that does not hold the block yet."""


class Failure:
    """An operator's exception, as a reply. Only its text leaves a process, since an exception may not pickle."""

    def __init__(self, summary: str, trace: str, error: Exception | None = None) -> None:
        self.summary, self.trace, self.error = summary, trace, error

    def __reduce__(self) -> tuple[Any, ...]:
        return Failure, (self.summary, self.trace)

    def raise_for(self, name: str) -> NoReturn:
        """Raise it at the coordinator."""
        error = BlockError(f"Block {name} failed with {self.summary}")
        error.block = name
        if self.error is None:
            error.add_note(f"On the worker:\n{self.trace}")
        raise error from self.error


def failure_of(error: Exception) -> Failure:
    """The reply that stands for an exception."""
    return Failure(f"{type(error).__name__}: {error}", "".join(traceback.format_exception(error)), error)


def attempt(block: Block | Failure, message: Packet) -> Packet | Failure:
    """Evaluate a block. A worker has settings of its own, so it switches off autograd and TF32 itself."""
    if isinstance(block, Failure):
        return block
    try:
        with torch.no_grad(), full_precision(message.rows.device):
            return Packet(block(message.rows))
    except Exception as error:
        return failure_of(error)


class Parcel:
    """A block on its way to a worker, where it is unpickled once. One that cannot be becomes a `Failure`."""

    def __init__(self, block: Block | Failure, data: bytes | None = None) -> None:
        self.block, self.data = block, data

    def __reduce__(self) -> tuple[Any, ...]:
        return _unwrap, (_dumps(self.block) if self.data is None else self.data,)


def wrap(block: Block) -> Parcel:
    """A parcel that is pickled already, so that a block that cannot be is refused here, by name."""
    try:
        return Parcel(block, _dumps(block))
    except Exception as error:
        failure = failure_of(error)
        failure.summary += ". It cannot be sent to another process: use threads, or operators that pickle."
        failure.raise_for(block.name)


def _unwrap(data: bytes) -> Parcel:
    try:
        block = pickle.loads(data)
    except Exception as error:
        return Parcel(failure_of(error))
    return Parcel(block)


def _dumps(value: Any) -> bytes:
    import cloudpickle  # Prepared operators hold closures.

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            if isinstance(part, Tensor) and (part.requires_grad or _is_slice(part)):
                return Tensor.detach, (part.detach().clone() if _is_slice(part) else part.detach(),)
            return super().reducer_override(part)

    file = io.BytesIO()
    Pickler(file).dump(value)
    return file.getvalue()


def _is_slice(t: Tensor) -> bool:
    """Whether pickling would send more than the tensor: a shard of a data set would take the whole set along."""
    return t.layout == torch.strided and t.untyped_storage().nbytes() > t.numel() * t.element_size()
