"""What the LightningModules share: the optimiser, its schedule, weight averaging and the stop on non-finite values."""

from collections.abc import Callable, Iterable, Mapping
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from ..copying import copy_module
from .schedule import budget_spent, rate_factor
from .seeds import mix

LOADER = "/dataloader_idx_"
"""Lightning puts this and a number after a score's name where there are several loaders."""


class Learner(LightningModule):
    """Trains one network. A subclass gives the steps of training and validation, and documents the arguments.

    A validation step returns a dictionary. Its ``call`` holds the arguments and keywords that the network got, and its
    ``pictures`` any rows of images to show.
    """

    attribute = "net"
    """The network's name in the state dict."""
    score = "validation/loss"
    """The logged value that picks the best checkpoint."""
    sign = -1
    """1 if a higher score is better, and −1 if a lower one is."""

    def __init__(
        self,
        net: nn.Module,
        *,
        start_from: str | Path | None,
        optimizer: Callable[[Iterable], torch.optim.Optimizer] | None,
        learning_rate: float,
        rate_factors: dict[str, float] | None,
        warmup_steps: int,
        final_rate: float,
        weight_decay: float,
        gradient_clip: float | None,
        average_decay: float,
        seed: int,
    ) -> None:
        super().__init__()
        if not 0 <= average_decay < 1:
            raise ValueError(f"average_decay must lie in [0, 1), not {average_decay}.")
        if learning_rate <= 0 or (gradient_clip is not None and gradient_clip <= 0):
            raise ValueError("learning_rate and gradient_clip must be positive.")
        if any(nn.parameter.is_lazy(t) for t in net.parameters()):
            raise ValueError(f"{type(net).__name__} has lazy layers. Call it once on a batch before training it.")
        setattr(self, self.attribute, net if net.training else net.train())
        self.rate_factors = rate_factors or {}
        names = [name for name, _ in net.named_parameters()]
        for pattern in self.rate_factors:
            if not any(fnmatchcase(name, pattern) for name in names):
                raise ValueError(f"The rate factor {pattern!r} matches no parameter. They are: {', '.join(names)}.")
        for name, parameter in net.named_parameters():
            if self._given_factor(name) == 0:
                parameter.requires_grad_(False)
        self.average = copy_module(net).requires_grad_(False)
        self.start_from, self.seed = start_from, seed
        self.make_optimizer = optimizer or partial(torch.optim.AdamW, betas=(0.9, 0.99))
        self.learning_rate, self.warmup_steps, self.final_rate = learning_rate, warmup_steps, final_rate
        self.weight_decay, self.gradient_clip, self.average_decay = weight_decay, gradient_clip, average_decay
        self._saved_groups: dict[str, int] = {}
        self._precise: dict[str, Tensor] = {}  # The averages of half-precision weights.

    @property
    def network(self) -> nn.Module:
        """The network that the optimiser moves."""
        return getattr(self, self.attribute)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """The network with its averaged weights."""
        return self.average(*args, **kwargs)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Any]:
        """Log the score of the averaged weights."""
        return self._evaluate(batch, self._validation_seed(batch_idx), "validation")

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Any]:
        """As `validation_step`, logged under ``test/``."""
        return self._evaluate(batch, self._validation_seed(batch_idx), "test")

    def on_validation_epoch_end(self) -> None:
        """With several loaders, log each score's mean over them under its plain name."""
        self._join_loaders("validation/")

    def on_test_epoch_end(self) -> None:
        """As `on_validation_epoch_end`."""
        self._join_loaders("test/")

    def describe(self, metrics: Mapping[str, Tensor]) -> str:
        """A validation's result, for one line of a log."""
        raise NotImplementedError

    def setup(self, stage: str) -> None:
        """Refuse weights in half precision, in which Adam's moments underflow."""
        if self.trainer.precision == "16-true":
            raise ValueError(
                "precision 16-true keeps the weights in float16, where the optimiser's squared gradients underflow and "
                "norm bounds round too coarsely. Use 16-mixed, bf16-mixed or 32-true."
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Keep the averages that are more precise than the weights."""
        if self._precise:
            checkpoint["precise_average"] = self._precise

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Note the run's groups of parameters. They were chosen by the starting weights, which are gone."""
        groups = [group for state in checkpoint.get("optimizer_states", []) for group in state["param_groups"]]
        self._saved_groups = {name: n for n, group in enumerate(groups) for name in group.get("param_names", [])}
        self._precise = checkpoint.get("precise_average", {})

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """The optimiser, over groups of parameters that share a rate factor and a weight decay."""
        groups: dict[Any, dict[str, Any]] = {}
        for name, parameter in self.network.named_parameters():
            if parameter.requires_grad:
                given, decays = self._given_factor(name), parameter.ndim > 1
                label, factor = self._own_factor(name, parameter) if given is None else (given, given)
                rates = {
                    "factor": factor,
                    "lr": self.learning_rate * factor,
                    "weight_decay": self.weight_decay * decays,
                }
                key = self._saved_groups.get(name, (label, decays))
                groups.setdefault(key, {"params": [], **rates})["params"].append((name, parameter))
        if not groups:
            raise ValueError(f"{type(self.network).__name__} has no parameter to train.")
        return self.make_optimizer(list(groups.values()))

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Clip and check the gradient, and set the rate."""
        norm = nn.utils.clip_grad_norm_(self.network.parameters(), self.gradient_clip or torch.inf)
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
            trained = [t for t in self.network.parameters() if t.requires_grad]
            self._require_finite(nn.utils.get_total_norm(trained), "optimiser's step")
            for (name, mean), latest in zip(self.average.named_parameters(), self.network.parameters(), strict=True):
                if not latest.requires_grad:
                    mean.copy_(latest)
                elif mean.element_size() > 2:
                    mean.lerp_(latest, 1 - decay)
                else:  # A hundredth of a small difference would round to nothing.
                    self._precise[name] = self._precise.get(name, mean).to(mean.device, torch.float32)
                    mean.copy_(self._precise[name].lerp_(latest.float(), 1 - decay))
            for kept, buffer in zip(self.average.buffers(), self.network.buffers(), strict=True):
                kept.copy_(buffer)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        """Have the last step validated, which Lightning omits when ``max_steps`` falls inside an epoch."""
        if self.global_step == self.trainer.max_steps:
            self.trainer.should_stop = True

    def on_train_end(self) -> None:
        """Leave the network with the weights that were validated."""
        self.network.load_state_dict(self.average.state_dict())
        self._precise = {}

    def _evaluate(self, batch: Any, seed: int, stage: str) -> dict[str, Any]:
        raise NotImplementedError

    def _join_loaders(self, prefix: str) -> None:
        scores: dict[str, list[Tensor]] = {}
        for key, value in self.trainer.callback_metrics.items():
            name, several, _ = key.partition(LOADER)
            if several and name.startswith(prefix):
                scores.setdefault(name, []).append(value)
        for name, values in scores.items():
            self.log(name, torch.stack(values).mean().to(self.device), sync_dist=True)

    def _generator(self, batch_idx: int) -> torch.Generator:
        return torch.Generator().manual_seed(mix(self.seed, self.global_step, batch_idx, self.global_rank))

    def _validation_seed(self, batch_idx: int) -> int:
        return mix("validation", batch_idx * self.trainer.world_size + self.global_rank)

    def _logged(self, loss: Tensor) -> Tensor:
        self._require_finite(loss, "loss")
        self.log("train/loss", loss.detach(), prog_bar=True, batch_size=1)
        return loss

    def _given_factor(self, name: str) -> float | None:
        return next((factor for pattern, factor in self.rate_factors.items() if fnmatchcase(name, pattern)), None)

    def _own_factor(self, name: str, parameter: Tensor) -> tuple[Any, float]:
        """The label of a parameter's group and its rate factor, where `rate_factors` gives none."""
        return 1.0, 1.0

    def _require_finite(self, value: Tensor, name: str) -> None:
        if not value.isfinite().all():
            remedy = "Check the data for NaN, or resume from the last with a lower learning_rate."
            raise FloatingPointError(
                f"The {name} is not finite at step {self.global_step}, so training stopped. "
                f"Saved checkpoints are intact. {remedy}"
            )
