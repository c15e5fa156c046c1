"""Starting from the weights of a checkpoint."""

import warnings
from pathlib import Path

from torch import nn

from ..storage.checkpoint import load


def warm_start(restorer: nn.Module | None, source: str | Path | None) -> nn.Module:
    """The restorer with every weight of ``source`` that fits it, or ``source`` itself if there is no restorer."""
    if source is None:
        if restorer is None:
            raise ValueError("There is nothing to train: give a restorer, or a checkpoint to start_from.")
        return restorer
    trained = load(source)
    if restorer is None:
        return trained
    if hasattr(restorer, "inherit"):
        restorer.inherit(trained)  # type: ignore[operator]
        return restorer
    own = restorer.state_dict()
    fitting = {name: t for name, t in trained.state_dict().items() if name in own and own[name].shape == t.shape}
    if not fitting:
        raise ValueError(f"No weight of {source} fits the {type(restorer).__name__} to be trained.")
    if missing := restorer.load_state_dict(fitting, strict=False).missing_keys:
        warnings.warn(f"{source} has nothing that fits {', '.join(missing)}, which start untrained.", stacklevel=3)
    return restorer
