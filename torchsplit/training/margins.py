"""The callback that follows a certificate through training."""

from typing import Any, cast

from lightning.pytorch import Callback, LightningModule, Trainer

from ..networks import certify
from .learner import Learner


class CertificateMargins(Callback):
    """Logs how far inside its theorem's hypotheses the network lies, as ``margin/NAME`` at each validation.

    The margins are those of `ts.certify` for the averaged weights, on the first validation example.
    """

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if batch_idx == 0:
            arguments, keywords = outputs["call"]
            margins = certify(cast(Learner, pl_module).average, *arguments, **keywords).margins
            logged = {f"margin/{name}": margin for name, margin in margins.items()}
            pl_module.log_dict(logged, batch_size=1, reduce_fx="min", sync_dist=True)
