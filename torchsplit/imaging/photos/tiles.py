"""Working on a large image piece by piece, without seams."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise, product
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

# Tiles start on this grid, so that strided layers see each pixel in the same phase as in the whole image.
ALIGNMENT = 16
BLEND = 16

Window: TypeAlias = tuple[slice, slice]
Progress: TypeAlias = Callable[[Sequence[Any]], Iterable[Any]]


class Tiling(NamedTuple):
    """How to cut an image: ``size`` is the most pixels a side that a tile answers for, its margins aside."""

    size: int = 768
    progress: Progress = iter


def in_tiles(
    function: Callable[[Window], Tensor], shape: Sequence[int], margin: int, scale: int, tiling: Tiling
) -> Tensor:
    """Put together the image that ``function`` gives window by window.

    Each window has ``margin`` pixels of context past its cuts. Neighbours fade into each other across a cut, with
    weights that sum to one, and the rest of the margin is thrown away.

    Args:
        function: Gives ``(C, scale · h, scale · w)`` for a window of ``h × w`` pixels.
        shape: The height and width that the windows cover.
        margin: How far a pixel's influence reaches.
        scale: The output's pixels for each of the input's, along a side.
        tiling: The size of the tiles, and a wrapper of their list that may show progress.
    """
    if tiling.size < 2 * ALIGNMENT:
        raise ValueError(f"A tile must be at least {2 * ALIGNMENT} pixels a side, not {tiling.size}.")
    rows, columns = (_spans(length, tiling.size, margin, scale) for length in shape)
    windows = [(slice(*down), slice(*across)) for down, across in product(rows, columns)]
    if len(windows) == 1:
        return function(windows[0])
    whole = torch.empty(0)
    for down, across in tiling.progress(windows):
        tile = function((down, across))
        if not whole.numel():
            whole = tile.new_zeros(len(tile), scale * shape[0], scale * shape[1])
        weight = (rows[down.start, down.stop][:, None] * columns[across.start, across.stop]).to(tile)
        whole[:, scale * down.start : scale * down.stop, scale * across.start : scale * across.stop] += weight * tile
    return whole


def _spans(length: int, size: int, margin: int, scale: int) -> dict[tuple[int, int], Tensor]:
    """Along one axis, the start and stop of each window with its weights."""
    blocks = math.ceil(length / ALIGNMENT)
    margin = ALIGNMENT * math.ceil(max(margin, BLEND) / ALIGNMENT)
    count = 1 if length <= size else math.ceil(blocks / (size // ALIGNMENT))
    cuts = [ALIGNMENT * (blocks * i // count) for i in range(count)] + [length]
    position = (torch.arange(length * scale) + 0.5) / scale
    past = [((position - cut) / BLEND + 0.5).clamp(0, 1) for cut in cuts[1:-1]]
    past = [torch.ones_like(position), *past, torch.zeros_like(position)]
    spans: dict[tuple[int, int], Tensor] = {}
    for (first, last), (entered, left) in zip(pairwise(cuts), pairwise(past), strict=True):
        start, stop = max(0, first - margin), min(length, last + margin)
        # With wide margins, two tiles can have the same window.
        spans[start, stop] = spans.get((start, stop), 0) + (entered - left)[scale * start : scale * stop]
    return spans
