"""Working on a large image or volume piece by piece, without seams."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise, product
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

# Tiles start on this grid, so that strided layers see each pixel in the same phase as in the whole image.
ALIGNMENT = 16
BLEND = 16
VOXELS = 5_000_000
"""The most unknowns in a tile of a volume, unless a size is given."""

Window: TypeAlias = tuple[slice, ...]
Progress: TypeAlias = Callable[[Sequence[Any]], Iterable[Any]]


class Tiling(NamedTuple):
    """How to cut an image: ``size`` is the most pixels a side that a tile answers for, its margins aside."""

    size: int = 768
    progress: Progress = iter


def side_for_volume(shape: Sequence[int], margins: Sequence[int], kernel: Sequence[int]) -> int:
    """The largest size of tile whose windows, grown by a kernel of this shape, have at most `VOXELS`."""

    def voxels(size: int) -> int:
        spans = (_spans(length, size, margin, 1) for length, margin in zip(shape, margins, strict=True))
        return math.prod(max(b - a for a, b in axis) + taps - 1 for axis, taps in zip(spans, kernel, strict=True))

    sizes = range(ALIGNMENT * math.ceil(max(shape) / ALIGNMENT), 2 * ALIGNMENT, -ALIGNMENT)
    return next((size for size in sizes if voxels(size) <= VOXELS), 2 * ALIGNMENT)


def in_tiles(
    function: Callable[[Window], Tensor], shape: Sequence[int], margin: int | Sequence[int], scale: int, tiling: Tiling
) -> Tensor:
    """Put together the image that ``function`` gives window by window.

    Each window has ``margin`` pixels of context past its cuts. Neighbours fade into each other across a cut, with
    weights that sum to one, and the rest of the margin is thrown away.

    Args:
        function: Gives ``(C, scale · h, scale · w)`` for a window of ``h × w`` pixels, and likewise for a volume.
        shape: The sides that the windows cover.
        margin: How far a pixel's influence reaches, along all axes or along each.
        scale: The output's pixels for each of the input's, along a side.
        tiling: The size of the tiles, and a wrapper of their list that may show progress.
    """
    if tiling.size < 2 * ALIGNMENT:
        raise ValueError(f"A tile must be at least {2 * ALIGNMENT} pixels a side, not {tiling.size}.")
    margins = [margin] * len(shape) if isinstance(margin, int) else margin
    axes = [_spans(length, tiling.size, reach, scale) for length, reach in zip(shape, margins, strict=True)]
    windows = [tuple(slice(*span) for span in spans) for spans in product(*axes)]
    if len(windows) == 1:
        return function(windows[0])
    whole = torch.empty(0)
    for window in tiling.progress(windows):
        tile, weight = function(window), torch.ones(())
        if not whole.numel():
            whole = tile.new_zeros(len(tile), *(scale * length for length in shape))
        for spans, part in zip(axes, window, strict=True):
            weight = weight[..., None] * spans[part.start, part.stop]
        whole[:, *(slice(scale * part.start, scale * part.stop) for part in window)] += weight.to(tile) * tile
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
