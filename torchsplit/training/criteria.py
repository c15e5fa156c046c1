"""The losses that have names, for real or complex data in any units."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..spaces import as_vector, leaves


def rows(output: Any, target: Any) -> tuple[Tensor, Tensor]:
    """The error and the target, one row for each sample. Nothing is broadcast."""
    pair = leaves(as_vector(output)), leaves(as_vector(target))
    found, wanted = ([tuple(t.shape) for t in tensors] for tensors in pair)
    if found != wanted:
        raise ValueError(f"The network's output has shape {found}, but the target has {wanted}. They must be equal.")
    x, y = (torch.cat([t.reshape(len(t), -1) for t in tensors], 1) for tensors in pair)
    dtype = torch.promote_types(torch.promote_types(x.dtype, y.dtype), torch.float32)
    return x.to(dtype) - y.to(dtype), y.to(dtype)


def power(values: Tensor) -> Tensor:
    """The mean squared modulus of each row."""
    return (values.real.square() + values.imag.square() if values.is_complex() else values.square()).mean(1)


def _log_mse(output: Any, target: Any) -> Tensor:
    error, target = rows(output, target)
    squares = power(error)
    precision = torch.finfo(squares.dtype)
    # An error below the targets' rounding is as good as none.
    return (squares + (precision.eps**2 * power(target).mean().detach() + precision.tiny)).log().mean()


LOSSES: dict[str, Callable[[Any, Any], Tensor]] = {
    "mse": lambda output, target: power(rows(output, target)[0]).mean(),
    "l1": lambda output, target: rows(output, target)[0].abs().mean(),
    "log-mse": _log_mse,
    "cross-entropy": torch.nn.functional.cross_entropy,
}
