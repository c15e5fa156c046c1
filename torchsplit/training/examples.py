"""One simulated measurement, and a restorer's answer to it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..imaging.tasks import Task
from ..linear import LinearOperator


class Example(NamedTuple):
    """``y = H(clean) + σ·noise``, with one ``σ`` for each sample."""

    clean: Tensor
    y: Tensor
    sigma: Tensor
    operator: LinearOperator | None
    task: Task

    def arguments(self) -> dict[str, Any]:
        """The keywords of a restorer's call. A plain denoiser need not take an operator."""
        return {"sigma": self.sigma} | ({} if self.operator is None else {"operator": self.operator})

    def preview(self, clean: Tensor) -> Tensor:
        """The measurement if it looks like ``clean``, and else its back-projection at that brightness."""
        if self.operator is None or (self.y.shape == clean.shape and not self.y.is_complex()):
            return self.y
        back = self.task.frame(self.operator.adjoint(self.y), self.operator)
        return back * clean.mean() / back.mean().clamp(min=torch.finfo(back.dtype).tiny)


def degrade(clean: Tensor, task: Task, sigma: Tensor, generator: torch.Generator) -> Example:
    """Draw an operator and noise for a batch of clean images."""
    clean = task.crop(clean)
    y, operator = task.observe(clean, sigma, generator)
    return Example(clean, y, sigma, operator, task)


def restore(restorer: nn.Module, example: Example) -> tuple[Tensor, Tensor]:
    """The restored and the clean images, each cut to the part that the task scores."""
    restored = restorer(example.y, **example.arguments())
    if restored.shape != example.clean.shape:
        raise ValueError(
            f"The restorer returned the shape {tuple(restored.shape)} for clean images of "
            f"{tuple(example.clean.shape)} under {type(example.task).__name__}."
        )
    return example.task.frame(restored, example.operator), example.task.frame(example.clean, example.operator)
