"""The callback that keeps a run's best and last weights."""

import math
from collections.abc import Mapping
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from time import monotonic
from typing import Any, cast

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from ..atomic import atomic_path, remove_partial_files
from ..imaging.photos.end_to_end import Units
from ..storage.checkpoint import write_checkpoint
from .learner import Learner
from .pairs import ImagePairs

BEST, LAST, STATE = "best.safetensors", "last.safetensors", "last.ckpt"


class Checkpoints(Checkpoint):
    """Writes a run's checkpoints after each epoch, each validation and every few minutes, each one atomically.

    ``best.safetensors`` and ``last.safetensors`` hold the averaged weights, for `ts.load`. Without validation the last
    count as the best. ``last.ckpt`` holds all that ``Trainer.fit(ckpt_path=...)`` needs.

    Args:
        folder: Where to write.
        provenance: Notes to keep in the checkpoints, beside the steps, time and score.
        overwrite: Whether a run that starts afresh may replace checkpoints that are in the folder.
        minutes: The longest time between two checkpoints, for long or endless epochs.
    """

    def __init__(
        self,
        folder: str | Path,
        *,
        provenance: Mapping[str, Any] | None = None,
        overwrite: bool = False,
        minutes: float = 5.0,
    ) -> None:
        self.folder, self.provenance, self.overwrite = Path(folder), dict(provenance or {}), overwrite
        self.best, self.minutes = -math.inf, minutes
        self.keywords: dict[str, Any] = {}  # Those of a user's class, which `fit` knows from its config.
        self._earlier_seconds, self._started, self._first_step = 0.0, monotonic(), 0
        self._due, self._step_before = math.inf, 0

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best, "seconds": self._seconds()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best, self._earlier_seconds = state_dict["best"], state_dict["seconds"]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._started, self._first_step = monotonic(), trainer.global_step
        self._due = self._started + 60 * self.minutes
        if trainer.is_global_zero:
            remove_partial_files(self.folder, suffixes=(".ckpt", ".safetensors"))
        if trainer.is_global_zero and trainer.global_step == 0 and not trainer.fast_dev_run:  # type: ignore[attr-defined]
            for path in (self.folder / name for name in (STATE, BEST, LAST)):
                if path.exists() and not self.overwrite:
                    raise FileExistsError(f"{path} is from an earlier run. Resume it, or pass overwrite=True.")
                path.unlink(missing_ok=True)

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        self._step_before = trainer.global_step

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        # An epoch of unknown length is also saved at steps 1, 2, 4 and so on, so that a short run has a checkpoint.
        step = trainer.global_step
        early = math.isinf(trainer.num_training_batches) and step > self._step_before and step.bit_count() == 1
        # Every process must take part in saving, so all go by the first one's clock.
        if trainer.strategy.broadcast(early or monotonic() >= self._due or trainer.received_sigterm):
            self._save_within_epoch(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save(trainer, pl_module)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn != "fit" or trainer.sanity_checking or trainer.fast_dev_run:  # type: ignore[attr-defined]
            return
        module, metrics = cast(Learner, pl_module), trainer.callback_metrics
        if module.score not in metrics:
            raise ValueError(f"Checkpoints picks the best weights by {module.score}, which the validation did not log.")
        score = module.sign * float(metrics[module.score])
        improved = score > self.best
        if improved:
            self.best = score
            self._export(trainer, pl_module, BEST)
        result = module.describe(metrics) + f", the best so far, saved as {BEST}" * improved
        module.print(f"step {trainer.global_step}, {self._seconds() / 60:.1f} min: validation {result}")
        self._save_within_epoch(trainer, pl_module)

    def _save_within_epoch(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Save now, unless the epoch's end is about to, or gradients that a checkpoint would lose are piling up."""
        self._due = -math.inf
        ending = trainer.is_last_batch or trainer.should_stop or trainer.global_step == trainer.max_steps
        if trainer.global_step > self._step_before and not ending:
            self._save(trainer, pl_module)

    def _save(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._due = monotonic() + 60 * self.minutes
        if trainer.fast_dev_run or trainer.global_step == self._first_step:  # type: ignore[attr-defined]
            return
        self._export(trainer, pl_module, LAST)
        if self.best == -math.inf:
            self._export(trainer, pl_module, BEST)
        if not trainer.is_global_zero:
            # Every process must take part, and only the first writes.
            trainer.save_checkpoint(self.folder / STATE, weights_only=False)
            return
        with atomic_path(self.folder / STATE) as temporary:
            trainer.save_checkpoint(temporary, weights_only=False)

    def _seconds(self) -> float:
        return self._earlier_seconds + monotonic() - self._started

    def _export(self, trainer: Trainer, pl_module: LightningModule, name: str) -> None:
        if not trainer.is_global_zero:
            return
        module = cast(Learner, pl_module)
        notes: dict[str, Any] = {
            "torchsplit": _version(),
            "steps": trainer.global_step,
            "minutes": round(self._seconds() / 60, 1),
        }
        if module.score in trainer.callback_metrics:
            notes[module.score.replace("/", "_")] = float(f"{trainer.callback_metrics[module.score]:.5g}")
        if module.start_from is not None:
            # Only the name: a checkpoint gets shared, and a path tells about its author's machine.
            notes["started_from"] = Path(module.start_from).name
        data = trainer.datamodule  # type: ignore[attr-defined]
        notes |= data._notes if isinstance(data, ImagePairs) else {}
        units = getattr(data, "units", None)
        units = units._asdict() if isinstance(units, Units) else None
        write_checkpoint(module.average, self.folder / name, notes | self.provenance, self.keywords, units)


def _version() -> str:
    try:
        return version("torchsplit-nn")
    except PackageNotFoundError:
        return "unknown"
