"""From a batch to a network's arguments and what its output is held against, with or without clean targets."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..linear.base import LinearOperator
from ..linear.mask import Mask


class Lesson(NamedTuple):
    """The loss compares ``read(net(*arguments, **keywords))`` with ``target``."""

    arguments: tuple[Any, ...]
    keywords: dict[str, Any]
    target: Any
    read: Callable[[Any], Any] = lambda output: output


def supervised(batch: Any) -> Lesson:
    """A tuple that ends in the target, or a dictionary with the key ``target``."""
    if isinstance(batch, Mapping) and "target" in batch:
        return Lesson((), {name: value for name, value in batch.items() if name != "target"}, batch["target"])
    if isinstance(batch, list | tuple) and len(batch) > 1:
        return Lesson(tuple(batch[:-1]), {}, batch[-1])
    found = f"has the keys {', '.join(map(str, batch))}" if isinstance(batch, Mapping) else "is one item"
    raise ValueError(
        f'A batch must be (input, ..., target) or a dictionary with the key "target", but this one {found}. '
        "Without targets, give self_supervision."
    )


class SelfSupervision:
    """A way to train on measurements alone. A subclass gives `lesson`."""

    def lesson(self, batch: Any, generator: torch.Generator) -> Lesson:
        """Hide a random part of the batch from the network, and make that part the target."""
        raise NotImplementedError(f"{type(self).__name__} does not define lesson().")


@dataclass
class BlindSpot(SelfSupervision):
    """Noise2Void (Krull, Buchholz and Jug, 2019; Batson and Royer, 2019), for signals, images and volumes.

    Some pixels are replaced by random neighbours, and the network must predict their noisy values. The noise may have
    any distribution and level, but must have mean zero and be independent from pixel to pixel. A batch is one tensor
    ``(batch, channels, ...)``, or a dictionary with that as ``y`` and the network's other keywords.

    Args:
        spacing: Every so many pixels along each axis, one is hidden. At least 2.
    """

    spacing: int = 3

    def __post_init__(self) -> None:
        if self.spacing < 2:
            raise ValueError(f"BlindSpot needs a spacing of at least 2, not {self.spacing}.")

    def lesson(self, batch: Any, generator: torch.Generator) -> Lesson:
        y, keywords = _measurement(batch, "BlindSpot")
        if y.ndim < 3 or min(y.shape[2:]) < self.spacing:
            raise ValueError(
                f"BlindSpot takes a batch (batch, channels, ...) with sides of at least {self.spacing}, "
                f"not {tuple(y.shape)}."
            )
        axes = y.ndim - 2
        starts = torch.randint(self.spacing, (axes,), generator=generator).tolist()
        hidden: Any = (..., *[slice(start, None, self.spacing) for start in starts])
        grid = torch.meshgrid(
            [torch.arange(n)[cut] for n, cut in zip(y.shape[2:], hidden[1:], strict=True)], indexing="ij"
        )
        # The offsets are the digits of a number in base 3, other than the one whose digits all mean "stay".
        code = torch.randint(3**axes - 1, grid[0].shape, generator=generator)
        code += code >= 3**axes // 2
        neighbours: list[Any] = []
        for axis, (position, length) in enumerate(zip(grid, y.shape[2:], strict=True)):
            moved = (position + code // 3**axis % 3 - 1).abs()
            neighbours.append(torch.where(moved < length, moved, length - 2).to(y.device))
        shown = y.clone()
        shown[hidden] = y[(slice(None), slice(None), *neighbours)]
        return Lesson((shown,), keywords, y[hidden], lambda x: x[hidden])


@dataclass
class MeasurementSplitting(SelfSupervision):
    """Trains on undersampled data alone (SSDU: Yaman and others, 2020).

    The network is called as ``net(y, operator=H)`` on a random part of each measurement, and its output must explain
    the rest. A batch is ``y``, or a dictionary with ``y`` and what the forward model needs; its ``sigma`` goes to the
    network. Masks must vary from sample to sample, since nothing is learned about what none of them observes.

    Args:
        operator: The forward model, or what makes it from the batch's other entries by keyword, such as
            `imaging.MRI` from ``mask`` and ``maps``. Without it, the batch has an ``operator`` or a ``mask``.
        keep: The share of the measurement that the network sees. In a ``y`` of four or more dimensions, the channels or
            coils of a position are kept or hidden together.
    """

    operator: LinearOperator | Callable | None = None
    keep: float = 0.7

    def __post_init__(self) -> None:
        if not 0 < self.keep < 1:
            raise ValueError(f"MeasurementSplitting needs 0 < keep < 1, not {self.keep}.")

    def lesson(self, batch: Any, generator: torch.Generator) -> Lesson:
        y, rest = _measurement(batch, "MeasurementSplitting")
        keywords = {name: rest.pop(name) for name in ("sigma",) if name in rest}
        H = self._forward_model(rest, y.device)
        shape = (len(y), 1, *y.shape[2:]) if y.ndim > 3 else y.shape
        kept = (torch.rand(shape, generator=generator) < self.keep).to(y.device)
        return Lesson((y * kept,), {"operator": Mask(kept) @ H, **keywords}, y * ~kept, lambda x: H(x) * ~kept)

    def _forward_model(self, entries: dict[str, Any], device: torch.device) -> LinearOperator:
        if self.operator is not None and not isinstance(self.operator, LinearOperator):
            return self.operator(**entries)
        if self.operator is not None and not entries:
            return self.operator.to(device)
        if self.operator is None and list(entries) in (["operator"], ["mask"]):
            return entries["operator"] if "operator" in entries else Mask(entries["mask"])
        raise ValueError(
            f"MeasurementSplitting cannot make the forward model from a batch with y and {list(entries)}. Give it an "
            "operator that takes those keywords, or put just an operator or a mask in the batch."
        )


def _measurement(batch: Any, owner: str) -> tuple[Tensor, dict[str, Any]]:
    if isinstance(batch, list | tuple) and len(batch) == 1:
        batch = batch[0]
    if isinstance(batch, Tensor):
        return batch, {}
    if isinstance(batch, Mapping) and "y" in batch and "target" not in batch:
        return batch["y"], {name: value for name, value in batch.items() if name != "y"}
    raise ValueError(
        f'{owner} takes a tensor, or a dictionary with the key "y", and would ignore targets. '
        "To train on targets, leave self_supervision out."
    )
