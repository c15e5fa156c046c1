"""The LightningModule that teaches a restorer to undo simulated degradations."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torchmetrics.functional.image import peak_signal_noise_ratio

from ..checks import show
from ..imaging.tasks import Denoising, Task
from .examples import degrade, restore
from .learner import LOADER, Learner
from .warm_start import warm_start

SCORE = "validation/psnr"
SLACK = 0.25
"""How far outside [0, 1] a clean image may reach, as resampling makes it do."""


@dataclass
class ExtraTask:
    """A further task that takes a share of the batches.

    Args:
        task: The degradation.
        noise: The range of its noise levels, on the 0–255 scale.
        share: The probability that a batch is of this task.
        weight: A factor on its loss.
    """

    task: Task
    noise: tuple[float, float] = (1.0, 10.0)
    share: float = 0.25
    weight: float = 1.0


class RestorationModule(Learner):
    """Trains a restorer on clean images, degraded afresh at each step.

    The learning rate warms up, then falls along a cosine over the trainer's ``max_steps``,
    ``max_epochs`` or ``max_time``, whichever ends first. Validation, checkpoints and, once training ends, the restorer
    itself get a moving average of the weights. A non-finite loss, gradient or step raises `FloatingPointError`
    before it reaches that average.

    Args:
        restorer: Any module called as ``restorer(y, sigma=sigma)``, with ``operator=H`` too if the task has one.
        start_from: A model's name or a checkpoint's path. A restorer takes over the weights that fit it.
        task: The degradation. Without it, noise alone.
        noise: The range of noise levels, on the 0–255 scale. Each patch gets its own, drawn uniformly.
        validation_noise: The noise levels to validate at. Without it, the middle of the range.
        extra_tasks: Further tasks to mix in. Each is validated at the middle of its range.
        loss: The mean squared error, the mean absolute error, or the logarithm of each patch's squared error.
        noise_weighting: Weights a patch's loss by (25 / its noise level) to this power, so that low levels count.
        optimizer: Makes the optimiser from groups of named parameters, each with its ``lr``. Without it, Adam.
        learning_rate: The peak rate.
        rate_factors: Factors on the rate, by patterns of parameter names such as ``guide.*``. Zero freezes.
        warmup_steps: Steps over which the rate rises.
        final_rate: The last rate, as a share of the peak.
        weight_decay: Decoupled decay of weights that have two or more dimensions.
        gradient_clip: The largest norm of the gradient. None leaves it as it is.
        average_decay: The decay of the moving average. Zero keeps only the latest weights.
        seed: Decides the noise and the operators of training. Those of validation are always the same.
    """

    attribute, score, sign = "restorer", SCORE, 1
    restorer: nn.Module

    def __init__(
        self,
        restorer: nn.Module | None = None,
        *,
        start_from: str | Path | None = None,
        task: Task | None = None,
        noise: tuple[float, float] = (1.0, 50.0),
        validation_noise: Sequence[float] | None = None,
        extra_tasks: Sequence[ExtraTask] | None = None,
        loss: Literal["mse", "l1", "log-mse"] = "mse",
        noise_weighting: float = 0.0,
        optimizer: Callable[[Iterable], torch.optim.Optimizer] | None = None,
        learning_rate: float = 1e-3,
        rate_factors: dict[str, float] | None = None,
        warmup_steps: int = 20,
        final_rate: float = 0.01,
        weight_decay: float = 0.0,
        gradient_clip: float | None = 1.0,
        average_decay: float = 0.99,
        seed: int = 0,
    ) -> None:
        extra = list(extra_tasks or [])
        tasks = [ExtraTask(task or Denoising(), noise, 1.0 - sum(entry.share for entry in extra)), *extra]
        for entry in tasks:
            if not 0 < entry.noise[0] <= entry.noise[1] <= 255:
                raise ValueError(f"noise must be [low, high] with 0 < low ≤ high ≤ 255, not {list(entry.noise)}.")
            if entry.share <= 0:
                raise ValueError("The shares of extra_tasks must be positive, and sum to less than 1.")
        if noise[1] < 0.5:
            warnings.warn(f"noise is on the 0–255 scale, so {list(noise)} is next to none.", stacklevel=2)
        if not all(0 < level <= 255 for level in validation_noise or []):
            raise ValueError(f"validation_noise must lie in (0, 255], not {validation_noise}.")
        if loss not in ("mse", "l1", "log-mse"):
            raise ValueError(f"loss must be 'mse', 'l1' or 'log-mse', not {loss!r}.")
        super().__init__(
            warm_start(restorer, start_from).train(),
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
        self.tasks, self.loss, self.noise_weighting = tasks, loss, noise_weighting
        self.cases = [(tasks[0].task, level) for level in validation_noise or [sum(noise) / 2]]
        self.cases += [(entry.task, sum(entry.noise) / 2) for entry in extra]

    def training_step(self, batch: Tensor | Sequence[Tensor], batch_idx: int) -> Tensor:
        """The loss on a batch of clean images, or of images and their class labels."""
        clean, generator = _clean_images(batch), self._generator(batch_idx)
        shares = torch.tensor([entry.share for entry in self.tasks])
        entry = self.tasks[int(torch.multinomial(shares, 1, generator=generator))]
        levels = torch.empty(len(clean)).uniform_(*entry.noise, generator=generator).to(clean)
        example = degrade(clean, entry.task, levels / 255, generator)
        restored, target = restore(self.restorer, example)
        error = (restored - target).flatten(1)
        losses = error.abs().mean(1) if self.loss == "l1" else error.square().mean(1)
        if self.loss == "log-mse":
            # The floor, at 50 dB, keeps flat patches from taking over.
            losses = (losses + 1e-5).log()
        return self._logged(entry.weight * (losses * (25 / levels) ** self.noise_weighting).mean())

    def describe(self, metrics: Mapping[str, Tensor]) -> str:
        """The mean PSNR, and that of each case."""
        prefix = SCORE + "_"
        names = [name for name in metrics if name.startswith(prefix) and LOADER not in name]
        cases = [f"{name.removeprefix(prefix)}: {metrics[name]:.3f}" for name in names]
        return f"PSNR {metrics[SCORE]:.3f} dB" + (f" ({', '.join(cases)})" if cases else "")

    def _evaluate(self, batch: Tensor | Sequence[Tensor], seed: int, stage: str) -> dict[str, Any]:
        clean = _clean_images(batch)
        examples, results = [], []
        scores: dict[str, Tensor] = {}
        for task, level in self.cases:
            generator = torch.Generator().manual_seed(seed)
            examples.append(degrade(clean, task, clean.new_full((len(clean),), level / 255), generator))
            restored, target = restore(self.average, examples[-1])
            self._require_finite(restored, f"{stage} output")
            results.append((restored.clamp(0, 1), target))
            name = f"{stage}/psnr_{type(task).__name__.lower()}_{level:g}"
            name += f"_{len(scores)}" if name in scores else ""
            # Capped at 100 dB: one blank picture restored exactly would make the mean infinite.
            psnr = peak_signal_noise_ratio(*results[-1], data_range=1.0, reduction="none", dim=(1, 2, 3))
            scores[name] = psnr.clamp(max=100).mean()
        mean = torch.stack(list(scores.values())).mean()
        self.log(f"{stage}/psnr", mean, prog_bar=True, batch_size=len(clean), sync_dist=True)
        if len(scores) > 1:
            self.log_dict(scores, batch_size=len(clean), sync_dist=True)
        call = (examples[0].y,), examples[0].arguments()
        pictures = [(example.preview(pair[1]), *pair) for example, pair in zip(examples, results, strict=True)]
        return {"examples": examples, "results": results, "call": call, "pictures": pictures}


def _clean_images(batch: Any) -> Tensor:
    """The images of a batch, unless it holds something that would be dropped or misread."""
    remedy = "Use NetworkModule, which takes pairs, dictionaries and any units."
    clean, *rest = batch if isinstance(batch, list | tuple) else [batch]
    if not isinstance(clean, Tensor):
        raise TypeError(f"RestorationModule takes batches of clean images, not a {type(clean).__name__}. {remedy}")
    for part in rest:
        labels = not isinstance(part, Tensor) or part.ndim <= 1 or (part.ndim == 2 and not part.is_floating_point())
        if not labels or isinstance(part, Mapping):
            raise ValueError(
                "RestorationModule degrades clean images itself, so it would drop this batch's targets. " + remedy
            )
    if clean.ndim != 4 or not (clean.is_floating_point() or clean.is_complex()):
        raise ValueError(
            f"RestorationModule takes floating-point images (batch, channels, height, width), not {clean.dtype} of "
            f"shape {tuple(clean.shape)}. {remedy}"
        )
    values = clean.abs() if clean.is_complex() else clean
    if ((values < -SLACK) | (values > 1 + SLACK)).any():
        raise ValueError(
            f"RestorationModule takes images in [0, 1], the scale of its noise levels, but this batch runs from "
            f"{show(values)}. Divide by the white level. Or: {remedy}"
        )
    return clean
