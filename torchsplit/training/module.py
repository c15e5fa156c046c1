"""The LightningModule that teaches a restorer to undo simulated degradations."""

import copy
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import Any, Literal

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torchmetrics.functional.image import peak_signal_noise_ratio

from ..imaging.tasks import Denoising, Task
from .examples import degrade, restore
from .schedule import budget_spent, rate_factor
from .seeds import mix
from .warm_start import warm_start

SCORE = "validation/psnr"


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


class RestorationModule(LightningModule):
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
        super().__init__()
        extra = list(extra_tasks or [])
        self.tasks = [ExtraTask(task or Denoising(), noise, 1.0 - sum(entry.share for entry in extra)), *extra]
        for entry in self.tasks:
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
        if not 0 <= average_decay < 1:
            raise ValueError(f"average_decay must lie in [0, 1), not {average_decay}.")
        if learning_rate <= 0 or (gradient_clip is not None and gradient_clip <= 0):
            raise ValueError("learning_rate and gradient_clip must be positive.")
        self.restorer = warm_start(restorer, start_from).train()
        self.rate_factors = rate_factors or {}
        names = [name for name, _ in self.restorer.named_parameters()]
        for pattern in self.rate_factors:
            if not any(fnmatchcase(name, pattern) for name in names):
                raise ValueError(f"The rate factor {pattern!r} matches no parameter. They are: {', '.join(names)}.")
        for name, parameter in self.restorer.named_parameters():
            if self._rate_factor(name) == 0:
                parameter.requires_grad_(False)
        self.average = copy.deepcopy(self.restorer).requires_grad_(False)
        self.cases = [(self.tasks[0].task, level) for level in validation_noise or [sum(noise) / 2]]
        self.cases += [(entry.task, sum(entry.noise) / 2) for entry in extra]
        self.start_from, self.loss, self.noise_weighting, self.seed = start_from, loss, noise_weighting, seed
        self.make_optimizer = optimizer or partial(torch.optim.AdamW, betas=(0.9, 0.99), foreach=True)
        self.learning_rate, self.warmup_steps, self.final_rate = learning_rate, warmup_steps, final_rate
        self.weight_decay, self.gradient_clip, self.average_decay = weight_decay, gradient_clip, average_decay

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        """The restorer with its averaged weights."""
        return self.average(*args, **kwargs)

    def training_step(self, batch: Tensor | Sequence[Tensor], batch_idx: int) -> Tensor:
        """The loss on a batch of clean images. Of a tuple such as (images, labels), the first part is used."""
        clean = batch if isinstance(batch, Tensor) else batch[0]
        generator = torch.Generator().manual_seed(mix(self.seed, self.global_step, batch_idx, self.global_rank))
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
        loss = entry.weight * (losses * (25 / levels) ** self.noise_weighting).mean()
        self._require_finite(loss, "loss")
        self.log("train/loss", loss.detach(), prog_bar=True)
        return loss

    def validation_step(self, batch: Tensor | Sequence[Tensor], batch_idx: int) -> dict[str, Any]:
        """Log the PSNR of each case and their mean, and hand the examples and results to the callbacks."""
        return self._score(batch, batch_idx, "validation")

    def test_step(self, batch: Tensor | Sequence[Tensor], batch_idx: int) -> dict[str, Any]:
        """As `validation_step`, logged under ``test/``."""
        return self._score(batch, batch_idx, "test")

    def _score(self, batch: Tensor | Sequence[Tensor], batch_idx: int, stage: str) -> dict[str, Any]:
        clean = batch if isinstance(batch, Tensor) else batch[0]
        number = batch_idx * self.trainer.world_size + self.global_rank
        examples, results = [], []
        scores: dict[str, Tensor] = {}
        for task, level in self.cases:
            generator = torch.Generator().manual_seed(mix("validation", number))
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
        return {"examples": examples, "results": results}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """The optimiser, over groups of parameters that share a rate factor and a weight decay."""
        groups: dict[tuple[float, bool], list[tuple[str, nn.Parameter]]] = {}
        for name, parameter in self.restorer.named_parameters():
            if parameter.requires_grad:
                groups.setdefault((self._rate_factor(name), parameter.ndim > 1), []).append((name, parameter))
        rate, decay = self.learning_rate, self.weight_decay
        return self.make_optimizer(
            [
                {"params": named, "factor": factor, "lr": rate * factor, "weight_decay": decay * decays}
                for (factor, decays), named in groups.items()
            ]
        )

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Clip and check the gradient, and set the rate."""
        norm = nn.utils.clip_grad_norm_(self.restorer.parameters(), self.gradient_clip or torch.inf, foreach=True)
        # A gradient scaler overflows on purpose, and skips that step itself.
        if getattr(self.trainer.precision_plugin, "scaler", None) is None:
            self._require_finite(norm, "gradient")
        spent = budget_spent(self.trainer)
        rate = self.learning_rate * rate_factor(self.global_step, spent, self.warmup_steps, self.final_rate)
        for group in optimizer.param_groups:
            group["lr"] = rate * group.get("factor", 1.0)
        self.log_dict({"train/gradient_norm": norm, "train/learning_rate": rate})

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        """Take a step, and move the average after it."""
        # Early on the average is short, or it would be mostly the untrained weights.
        decay = min(self.average_decay, self.global_step / (self.global_step + 10))
        super().optimizer_step(*args, **kwargs)
        with torch.no_grad():
            self._require_finite(nn.utils.get_total_norm(self.restorer.parameters(), foreach=True), "optimiser's step")
            for mean, latest in zip(self.average.parameters(), self.restorer.parameters(), strict=True):
                mean.lerp_(latest, 1 - decay)
            for kept, buffer in zip(self.average.buffers(), self.restorer.buffers(), strict=True):
                kept.copy_(buffer)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        """Have the last step validated, which Lightning omits when ``max_steps`` falls inside an epoch."""
        if self.global_step == self.trainer.max_steps:
            self.trainer.should_stop = True

    def on_train_end(self) -> None:
        """Leave the restorer with the weights that were validated."""
        self.restorer.load_state_dict(self.average.state_dict())

    def _rate_factor(self, name: str) -> float:
        return next((factor for pattern, factor in self.rate_factors.items() if fnmatchcase(name, pattern)), 1.0)

    def _require_finite(self, value: Tensor, name: str) -> None:
        if not value.isfinite().all():
            raise FloatingPointError(
                f"The {name} is not finite at step {self.global_step}, so training stopped. "
                "Saved checkpoints are intact: resume from the last with a lower learning_rate."
            )
