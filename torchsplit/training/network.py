"""The LightningModule that trains any network on the user's own batches."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..spaces import leaves
from .criteria import LOSSES, power, rows
from .learner import Learner
from .supervision import Lesson, SelfSupervision, supervised
from .warm_start import warm_start

NUMBER_FACTOR = 10.0
"""One number has no other weights to move along with it, so it needs a larger step than they do."""


class NetworkModule(Learner):
    """Trains any module on any batches, real or complex, in any units.

    A batch ``(input, target)`` calls ``net(input)``, ``(a, b, target)`` calls ``net(a, b)``, and
    ``{"y": y, "mask": m, "target": x}`` calls ``net(y=y, mask=m)``.

    The learning rate warms up, then falls along a cosine over the trainer's ``max_steps``, ``max_epochs`` or
    ``max_time``, whichever ends first. Validation, checkpoints and, once training ends, ``net`` itself get a moving
    average of the weights. A non-finite loss, gradient or step raises `FloatingPointError` before it reaches that
    average.

    Args:
        net: The module to train.
        loss: ``"mse"``, ``"l1"``, ``"log-mse"`` (the mean logarithm of each sample's squared error),
            ``"cross-entropy"``, or any ``loss(output, target)``.
        self_supervision: For batches without targets: a `BlindSpot` or a `MeasurementSplitting`.
        start_from: A model's name or a checkpoint's path. ``net`` takes over the weights that fit it.
        optimizer: Makes the optimiser from groups of named parameters, each with its ``lr``. Without it, Adam, which
            gets gradients in units of the first one's norm, so that the data's units do not matter.
        learning_rate: The peak rate.
        rate_factors: Factors on the rate, by patterns of parameter names such as ``cnn.*``. Zero freezes. Under the
            default optimiser, other parameters of one number get 10, scaled by a start above 1 or below 0.1.
        warmup_steps: Steps over which the rate rises.
        final_rate: The last rate, as a share of the peak.
        weight_decay: Decoupled decay of weights that have two or more dimensions.
        gradient_clip: The largest norm of the gradient that the optimiser gets. None leaves it as it is.
        average_decay: The decay of the moving average. Zero keeps only the latest weights.
        seed: Decides the random choices of self-supervision. Those of validation are always the same.

    Example:
        >>> import lightning
        >>> x = torch.randn(64, 3)
        >>> loader = torch.utils.data.DataLoader(list(zip(x, x.sum(1, keepdim=True))), batch_size=8)
        >>> net = torch.nn.Linear(3, 1, bias=False)
        >>> quiet = dict(barebones=True)
        >>> module = ts.training.NetworkModule(net, learning_rate=0.05)
        >>> lightning.Trainer(max_steps=150, accelerator="cpu", **quiet).fit(module, loader)
        >>> net.weight.detach().round(decimals=1)
        tensor([[1., 1., 1.]])
    """

    net: nn.Module
    gradient_unit: Tensor

    def __init__(
        self,
        net: nn.Module | None = None,
        loss: str | Callable = "mse",
        *,
        self_supervision: SelfSupervision | None = None,
        start_from: str | Path | None = None,
        optimizer: Callable[[Iterable], torch.optim.Optimizer] | None = None,
        learning_rate: float = 3e-3,
        rate_factors: dict[str, float] | None = None,
        warmup_steps: int = 20,
        final_rate: float = 0.01,
        weight_decay: float = 0.0,
        gradient_clip: float | None = 1.0,
        average_decay: float = 0.99,
        seed: int = 0,
    ) -> None:
        if not (loss in LOSSES if isinstance(loss, str) else callable(loss)):
            raise ValueError(f"loss must be a callable or one of {', '.join(LOSSES)}, not {loss!r}.")
        super().__init__(
            warm_start(net, start_from),
            start_from=start_from,
            optimizer=optimizer,
            learning_rate=learning_rate,
            rate_factors=rate_factors,
            warmup_steps=warmup_steps,
            final_rate=final_rate,
            weight_decay=weight_decay,
            gradient_clip=gradient_clip,
            average_decay=average_decay,
            seed=seed,
        )
        self.loss, self.self_supervision, self._adaptive = loss, self_supervision, optimizer is None
        self.register_buffer("gradient_unit", torch.zeros(()))

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """The loss on a batch."""
        lesson = self._lesson(batch, self._generator(batch_idx))
        loss = self._loss(lesson.read(self.net(*lesson.arguments, **lesson.keywords)), lesson.target)
        if not loss.requires_grad:
            raise ValueError(f"The loss does not depend on any trainable parameter of {type(self.net).__name__}.")
        return self._logged(loss)

    def describe(self, metrics: Mapping[str, Tensor]) -> str:
        """The loss, and the ratio of the targets' power to the error's where there is one."""
        snr = metrics.get("validation/snr")
        return f"loss {metrics[self.score]:.5g}" + ("" if snr is None else f" (SNR {snr:.2f} dB, which is not a PSNR)")

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Bring the gradient to units in which Adam's ε and the clip mean the same for all data."""
        gradients = [t.grad for t in self.net.parameters() if t.grad is not None]
        if self._adaptive and gradients:
            if self.gradient_unit == 0:
                largest = nn.utils.get_total_norm(gradients, torch.inf)  # Squares may underflow.
                unit = largest * nn.utils.get_total_norm([g / largest for g in gradients])
                self.gradient_unit.copy_(unit.nan_to_num(0, 0, 0))
            divisor = float(self.gradient_unit) or 1.0
            for gradient in gradients:
                gradient /= divisor
        super().on_before_optimizer_step(optimizer)

    def _evaluate(self, batch: Any, seed: int, stage: str) -> dict[str, Any]:
        lesson = self._lesson(batch, torch.Generator().manual_seed(seed))
        output = self.average(*lesson.arguments, **lesson.keywords)
        answer, target = lesson.read(output), lesson.target
        scores = {f"{stage}/loss": self._loss(answer, target)}
        self._require_finite(scores[f"{stage}/loss"], f"{stage} loss")
        if self.self_supervision is None and self.loss in ("mse", "l1", "log-mse"):
            error, signal = map(power, rows(answer, target))
            scores[f"{stage}/snr"] = (10 * (signal / error).log10()).nan_to_num(200).clamp(-200, 200).mean()
        size = len(leaves(target)[0]) if isinstance(target, Tensor | list | tuple) else 1
        self.log_dict(scores, prog_bar=True, batch_size=size, sync_dist=True)
        row = [*lesson.arguments[:1], output, target if self.self_supervision is None else output]
        shown = len(row) == 3 and all(_is_picture(t) and t.shape == output.shape for t in row)
        return {"call": (lesson.arguments, lesson.keywords), "pictures": [_stretched(row)] if shown else []}

    def _lesson(self, batch: Any, generator: torch.Generator) -> Lesson:
        return supervised(batch) if self.self_supervision is None else self.self_supervision.lesson(batch, generator)

    def _loss(self, output: Any, target: Any) -> Tensor:
        loss = (LOSSES[self.loss] if isinstance(self.loss, str) else self.loss)(output, target)
        if not isinstance(loss, Tensor) or not loss.is_floating_point():
            found = loss.dtype if isinstance(loss, Tensor) else type(loss).__name__
            raise TypeError(f"The loss must return a real floating-point tensor, not {found}.")
        return loss.mean()

    def _own_factor(self, name: str, parameter: Tensor) -> tuple[Any, float]:
        if not self._adaptive or parameter.numel() > 1:
            return 1.0, 1.0
        size = float(parameter.detach().abs())
        if size == 0:
            return NUMBER_FACTOR, NUMBER_FACTOR
        return name, NUMBER_FACTOR * max(size, min(10 * size, 1.0))


def _is_picture(t: Any) -> bool:
    return isinstance(t, Tensor) and t.ndim == 4 and t.shape[1] in (1, 3)


def _stretched(row: list[Tensor]) -> list[Tensor]:
    """Images on the scale where the last one fills [0, 1]."""
    row = [t[:1].abs() if t.is_complex() else t[:1].float() for t in row]
    low, high = row[-1].aminmax()
    return [((t - low) / (high - low)).nan_to_num() for t in row]
