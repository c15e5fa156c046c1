"""The product of a box and shifted cones, in which the rows of a conic program lie."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .cones import Cones, Frame


class Sets(NamedTuple):
    """Each tensor is ``(batch, rows)``. The rows of cones have open bounds, and the others no use for ``apex``.

    Attributes:
        cones: each with its first row.
    """

    low: Tensor
    high: Tensor
    apex: Tensor
    cones: tuple[tuple[int, Cones], ...]

    def project(self, s: Tensor) -> Tensor:
        """The nearest point. A row that is not moved keeps its value exactly, so that its multiplier is 0."""
        z = s.clamp_min(self.low).clamp_max(self.high)
        return self._joined(z, lambda rows, cones: s[:, rows] - ((u := self._centred(s, rows)) - cones.project(u)))

    def frame(self, s: Tensor) -> Frame:
        """The projection with its Jacobian. The rows of the box are not turned."""
        frames = {rows.start: cones.frame(self._centred(s, rows)) for rows, cones in self.blocks()}
        inside = ((s > self.low) & (s < self.high)).to(s.dtype)
        return Frame(
            self._joined(
                s.clamp(self.low, self.high),
                lambda rows, _: s[:, rows] - (self._centred(s, rows) - frames[rows.start].point),
            ),
            self._joined(inside, lambda rows, _: frames[rows.start].slopes),
            lambda v: self._joined(v, lambda rows, _: frames[rows.start].turn(v[..., rows])),
            lambda v: self._joined(v, lambda rows, _: frames[rows.start].back(v[..., rows])),
        )

    def blocks(self) -> Iterator[tuple[slice, Cones]]:
        """The cones with their rows."""
        return ((slice(start, start + cones.size), cones) for start, cones in self.cones)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Sets":
        """The sets with other samples, scales or shifts."""
        return Sets(function(self.low), function(self.high), function(self.apex), self.cones)

    def without(self, gone: list[int], kept: Tensor) -> "Sets":
        """The sets of the ``kept`` rows. The others are rows of the box."""
        cones = tuple((start - sum(row < start for row in gone), cones) for start, cones in self.cones)
        return self.map(lambda t: t.index_select(1, kept))._replace(cones=cones)

    def _centred(self, s: Tensor, rows: slice) -> Tensor:
        return s[:, rows] - self.apex[:, rows]

    def _joined(self, rest: Tensor, of_cones: Callable[[slice, Cones], Tensor]) -> Tensor:
        parts: list[Tensor] = []
        end = 0
        for rows, cones in self.blocks():
            parts, end = [*parts, *[rest[..., end : rows.start]] * (end < rows.start), of_cones(rows, cones)], rows.stop
        return torch.cat([*parts, *[rest[..., end:]] * (end < rest.shape[-1])], -1) if parts else rest
