"""A restored image together with its error bars."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor


class Estimate(NamedTuple):
    """An image or volume ``x`` with its channels first, and the half-width of its error bars if they were asked for."""

    x: Tensor
    width: Tensor | None = None

    @classmethod
    def joined(cls, parts: Iterable["Estimate"]) -> "Estimate":
        """The channels of several."""
        images, widths = zip(*parts, strict=True)
        if len(images) == 1:
            return cls(images[0], widths[0])
        return cls(torch.cat(images), None if widths[0] is None else torch.cat(widths))

    def in_units(self, unit: Tensor | float, zero: Tensor | float = 0.0) -> "Estimate":
        """That of ``unit · x + zero``, for a positive unit."""
        return Estimate((self.x * unit).add_(zero), None if self.width is None else self.width * unit)

    def moved_to(self, x: Tensor) -> "Estimate":
        """Another image, with bars wide enough to hold the old ones."""
        return Estimate(x, None if self.width is None else self.width + (x - self.x).abs())

    def repeated(self, channels: int) -> "Estimate":
        """A gray one in this many channels. One that has them stays as it is."""
        return self if len(self.x) == channels else Estimate.joined([self] * channels)
