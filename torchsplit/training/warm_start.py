"""Starting from the weights of a checkpoint."""

import warnings
from pathlib import Path

from torch import nn

from ..storage.checkpoint import load, locate
from ..storage.weights import read_weights


def warm_start(net: nn.Module | None, source: str | Path | None) -> nn.Module:
    """The network with every weight of ``source`` that fits it, or ``source`` itself if there is no network."""
    if net is not None and not isinstance(net, nn.Module):
        raise TypeError(f"The network must be an nn.Module that you have built, not {net!r}.")
    if source is None:
        if net is None:
            raise ValueError("There is nothing to train: give a net or a restorer, or a checkpoint to start_from.")
        return net
    if net is None:
        return load(source)
    own, weights = net.state_dict(), read_weights(locate(source))
    fitting = {name: t for name, t in weights.items() if name in own and own[name].shape == t.shape}
    if hasattr(net, "inherit") and fitting.keys() != own.keys():
        net.inherit(load(source))  # type: ignore[operator]
        return net
    if not fitting:
        raise ValueError(f"No weight of {source} fits the {type(net).__name__} to be trained.")
    if missing := net.load_state_dict(fitting, strict=False).missing_keys:
        warnings.warn(
            f"{source} has nothing that fits {', '.join(missing)}. Those weights start untrained.", stacklevel=3
        )
    return net
