"""Training an unrolled program without solutions."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .supervision import Lesson, SelfSupervision


class BackwardError(SelfSupervision):
    """Trains the ``unrolled`` network of a `QuadraticProgram` or a `CvxpyLayer` on its own backward error.

    A batch is the network's one argument, or a tuple of its arguments. The loss compares the geometric mean of the
    samples' errors with zero, and ``"log-mse"`` suits it best.
    """

    def lesson(self, batch: Any, generator: torch.Generator) -> Lesson:
        values = (batch,) if isinstance(batch, Tensor) else batch
        if isinstance(values, Mapping) or not any(isinstance(value, Tensor) for value in values):
            raise ValueError(
                f"BackwardError takes a tensor or a tuple of the network's arguments, not a {type(batch).__name__}."
            )
        tensors = [value for value in values if isinstance(value, Tensor)]
        # A shared argument may be longer than the batch, so the errors are brought to one number.
        target = torch.zeros(1, 1, device=tensors[0].device)
        return Lesson(tuple(values), {"with_error": True}, target, lambda output: _typical(output[1]))


def _typical(errors: Tensor) -> Tensor:
    """The geometric mean, on which a few hard samples have no more pull than the rest."""
    return (errors + torch.finfo(errors.dtype).eps).log().mean().exp().reshape(1, 1)
