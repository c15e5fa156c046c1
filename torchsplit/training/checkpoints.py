"""The callback that keeps a run's best and last weights."""

import math
from collections.abc import Mapping
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from time import monotonic
from typing import Any, cast

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from ..atomic import atomic_path
from ..imaging.restorers.base import Restorer
from ..storage.checkpoint import is_loadable, save, write_weights
from .module import SCORE, RestorationModule

BEST, LAST, STATE = "best.safetensors", "last.safetensors", "last.ckpt"


class Checkpoints(Checkpoint):
    """Writes a run's checkpoints after each epoch, each one atomically.

    ``best.safetensors`` and ``last.safetensors`` hold the averaged weights: a checkpoint for `ts.load`, or a plain
    state dict if the restorer is your own class. ``last.ckpt`` holds all that ``Trainer.fit(ckpt_path=...)`` needs.

    Args:
        folder: Where to write.
        provenance: Notes to keep in the checkpoints, beside the steps, time and score.
        overwrite: Whether a run that starts afresh may replace checkpoints that are in the folder.
    """

    def __init__(
        self, folder: str | Path, *, provenance: Mapping[str, Any] | None = None, overwrite: bool = False
    ) -> None:
        self.folder, self.provenance, self.overwrite = Path(folder), dict(provenance or {}), overwrite
        self.best = -math.inf
        self._earlier_seconds, self._started, self._saved_step = 0.0, monotonic(), 0

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best, "seconds": self._seconds()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best, self._earlier_seconds = state_dict["best"], state_dict["seconds"]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._started, self._saved_step = monotonic(), trainer.global_step
        if trainer.is_global_zero and trainer.global_step == 0 and not trainer.fast_dev_run:  # type: ignore[attr-defined]
            for path in (self.folder / name for name in (STATE, BEST, LAST)):
                if path.exists() and not self.overwrite:
                    raise FileExistsError(f"{path} is from an earlier run. Resume it, or pass overwrite=True.")
                path.unlink(missing_ok=True)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.fast_dev_run or trainer.global_step == self._saved_step:  # type: ignore[attr-defined]
            return
        self._saved_step = trainer.global_step
        self._export(trainer, pl_module, LAST)
        if not trainer.is_global_zero:
            # Every process must take part, and only the first writes.
            trainer.save_checkpoint(self.folder / STATE, weights_only=False)
            return
        with atomic_path(self.folder / STATE) as temporary:
            trainer.save_checkpoint(temporary, weights_only=False)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn != "fit" or trainer.sanity_checking or trainer.fast_dev_run:  # type: ignore[attr-defined]
            return
        score = float(trainer.callback_metrics[SCORE])
        improved = score > self.best
        if improved:
            self.best = score
            self._export(trainer, pl_module, BEST)
        cases = [
            f"{name.removeprefix(SCORE + '_')}: {value:.3f}"
            for name, value in trainer.callback_metrics.items()
            if name.startswith(SCORE + "_")
        ]
        pl_module.print(
            f"step {trainer.global_step}, {self._seconds() / 60:.1f} min: {score:.3f} dB"
            + (f" ({', '.join(cases)})" if cases else "")
            + (", the best so far" if improved else "")
        )

    def _seconds(self) -> float:
        return self._earlier_seconds + monotonic() - self._started

    def _export(self, trainer: Trainer, pl_module: LightningModule, name: str) -> None:
        if not trainer.is_global_zero:
            return
        module = cast(RestorationModule, pl_module)
        if not is_loadable(module.average):
            write_weights(module.average, self.folder / name)
            return
        notes: dict[str, Any] = {
            "torchsplit": _version(),
            "steps": trainer.global_step,
            "minutes": round(self._seconds() / 60, 1),
        }
        if SCORE in trainer.callback_metrics:
            notes["validation_psnr"] = round(float(trainer.callback_metrics[SCORE]), 3)
        if module.start_from is not None:
            # Only the name: a checkpoint gets shared, and a path tells about its author's machine.
            notes["started_from"] = Path(module.start_from).name
        save(cast(Restorer, module.average), self.folder / name, provenance=notes | self.provenance)


def _version() -> str:
    try:
        return version("torchsplit-nn")
    except PackageNotFoundError:
        return "unknown"
