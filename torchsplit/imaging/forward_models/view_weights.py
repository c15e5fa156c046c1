"""How much each ray counts in filtered back-projection, so that every line through the object counts once."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

LEAST_WEDGE = math.radians(15)
TAPER = math.radians(30)
"""The arc over which the views at the end of a short scan hand over to those that face them."""


class Coverage(NamedTuple):
    """The arc that each view stands for, and the start and the length of each wedge that no view stands for."""

    arcs: Tensor
    starts: Tensor
    lengths: Tensor


def coverage(angles: Tensor, period: float) -> Coverage:
    """Give each view half of the gap on either side, on a circle of this period. Repeated views share their arc."""
    ticks = 2**22
    distinct, owner, repeats = ((angles / period * ticks).round() % ticks).unique(
        return_inverse=True, return_counts=True
    )
    distinct = distinct * (period / ticks)
    gaps = distinct.diff(append=distinct[:1] + period)
    # A gap far wider than the ordinary ones was not scanned, and the views at its ends cannot stand in for it.
    ordinary = gaps.sort().values[max(0, min(len(gaps) - 4, int(0.9 * len(gaps))))]
    missing = gaps > (3 * ordinary).clamp_min(LEAST_WEDGE)
    spanned = torch.where(missing, ordinary, gaps)
    arcs = (spanned + spanned.roll(1)) / (2 * repeats)
    return Coverage(arcs[owner], (distinct + spanned / 2)[missing], (gaps - spanned)[missing])


def parallel_weights(angles: Tensor) -> Tensor:
    """The weights ``(views, 1)`` of parallel views, in radians. Views half a turn apart hold the same lines."""
    return coverage(angles, math.pi).arcs[:, None]


def fan_weights(angles: Tensor, slants: Tensor) -> Tensor:
    """The weights ``(views, detectors)`` of rays that leave the source at ``slants`` to the central one.

    A line is measured from both of its ends in a whole turn, and perhaps from one in a short scan. The two share it
    by a window that falls smoothly to zero where the scan ends, since the ramp filter would make a streak of a jump.
    """
    arcs, starts, lengths = coverage(angles, 2 * math.pi)

    def window(source: Tensor) -> Tensor:
        past = (source[..., None] - starts) % (2 * math.pi)
        clearance = torch.minimum(past - lengths, 2 * math.pi - past)
        return ((clearance / TAPER).clamp(0, 1) * math.pi / 2).sin().square().prod(-1)

    own, facing = window(angles[:, None]), window(angles[:, None] + math.pi - 2 * slants)
    return arcs[:, None] * own / (own + facing)


def overlap_shares(detectors: int, offset: float) -> Tensor:
    """Each detector's share of its line in a whole turn, if the axis is off the middle of the row (Wang, 2002).

    The lines past the reach of the short side are measured once. The others are shared, and the short side's share
    falls smoothly to zero at its end.
    """
    position = torch.arange(detectors, dtype=torch.float64, device="cpu") - (detectors - 1) / 2 - offset
    short = detectors / 2 - abs(offset)
    inward, taper = -math.copysign(1, offset) * position, min(2 * short, max(2 * abs(offset), 8))
    own, facing = (((short + s) / taper).clamp(0, 1).mul(math.pi / 2).sin().square() for s in (inward, -inward))
    return own / (own + facing)
