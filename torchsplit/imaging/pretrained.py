"""The names of `torchsplit.storage` that `torchsplit.imaging` offers too."""

from ..storage.checkpoint import CheckpointInfo, available_models, checkpoint_info, load, save

__all__ = ["CheckpointInfo", "available_models", "checkpoint_info", "load", "save"]
