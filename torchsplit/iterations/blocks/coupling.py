"""Identities and tiny matrices, applied all at once: a Python call for each would cost more than its arithmetic."""

from typing import Any

import torch
from torch import Tensor

from ...linear.base import Identity, LinearOperator
from ...linear.matrix import Matrix
from .layout import Space, columns

TINY = 1024
"""The most entries of a matrix that the coordinator applies itself."""

Span = tuple[int, int]


def is_light(L: LinearOperator, source: Space, target: Space) -> bool:
    """Whether `Coupling` takes this map."""
    if type(L) is Identity:
        return True
    return type(L) is Matrix and source.is_flat and target.is_flat and L.M.ndim == 2 and L.M.numel() <= TINY


class Coupling:
    """``(x, y*) ↦ (L*y*, Lx)`` over the light maps, each given with the spans of its ``xᵢ`` and its ``y*ₖ``."""

    def __init__(self, maps: list[tuple[Any, Span, Span]], device: torch.device) -> None:
        groups: dict[tuple[int, ...], list[tuple[Any, Span, Span]]] = {}
        for entry in maps:
            shape: tuple[int, ...] = () if type(entry[0]) is Identity else (int(entry[2][1]), int(entry[1][1]))
            groups.setdefault(shape, []).append(entry)
        self.groups: list[tuple[Tensor | None, Tensor, Tensor]] = []
        for shape, group in groups.items():
            primal, dual = (columns([entry[side] for entry in group], device) for side in (1, 2))
            if shape:
                M = torch.stack([entry[0].M for entry in group])
                self.groups += [(M.mT, primal, dual), (M, dual, primal)]
            else:
                self.groups.append((None, torch.cat([primal, dual]), torch.cat([dual, primal])))

    def __call__(self, z: Tensor) -> Tensor:
        total = torch.zeros_like(z)
        for M, sources, targets in self.groups:
            terms = z.index_select(1, sources)
            if M is not None:
                terms = torch.bmm(terms.unflatten(1, M.shape[:2]).transpose(0, 1), M).transpose(0, 1).flatten(1)
            total = total.index_add(1, targets, terms)
        return total
