"""The learning rate over a budget of steps, epochs or time."""

import math

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Timer


def budget_spent(trainer: Trainer) -> float:
    """The share of the trainer's tightest limit that is used up, counting earlier parts of a resumed run."""
    shares = [0.0]
    if trainer.max_steps > 0:
        shares.append(trainer.global_step / trainer.max_steps)
    if trainer.max_epochs is not None and trainer.max_epochs > 0:
        # An epoch's last step is taken however few batches are left for it.
        batches = trainer.num_training_batches
        if math.isfinite(batches):
            shares.append(
                trainer.global_step / trainer.max_epochs / math.ceil(batches / trainer.accumulate_grad_batches)
            )
        else:
            shares.append(trainer.current_epoch / trainer.max_epochs)
    for timer in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(timer, Timer) and (remaining := timer.time_remaining()) is not None:
            share = timer.time_elapsed() / max(timer.time_elapsed() + remaining, 1e-9)
            # Processes that followed their own clocks would take different steps, and drift apart.
            shares.append(trainer.strategy.broadcast(share))
    return min(max(shares), 1.0)


def rate_factor(step: int, spent: float, warmup_steps: int, final: float) -> float:
    """A linear warm-up, times half a cosine that falls from 1 to ``final`` as the budget is spent."""
    warmup = min((step + 1) / (warmup_steps + 1), 1.0)
    return warmup * (final + (1 - final) * (1 + math.cos(math.pi * spent)) / 2)
