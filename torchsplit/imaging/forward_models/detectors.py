"""Finding the readings of a CT scan that say nothing about the object, and filling them in."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

LEAST_VIEWS = 16
"""Fewer views do not show whether a detector follows the object."""
MOST_RUNS = 128


def exposed(frames: Tensor) -> Tensor:
    """Which flat ``(frames, detectors)``, less the dark field, were taken with the beam on."""
    levels = frames.mean(1)
    return (levels > 0.2 * levels.max()) | (levels == levels.max())


def steady_mean(frames: Tensor) -> Tensor:
    """The mean of such frames, without the blank ones and the readings at which a detector dropped out."""
    frames = frames[exposed(frames)]
    if len(frames) < 2:
        return frames.mean(0)
    usual = -(-frames).median(0).values
    kept = usual - frames <= torch.maximum(10 * frames.std(0).median(), 0.2 * usual.abs())
    return (frames * kept).sum(0) / kept.sum(0)


def are_unlike(frames: Tensor, share: float) -> bool:
    """Whether flat ``(..., frames, detectors)`` differ in brightness by more than this share, noise aside."""
    if frames.ndim < 2 or frames.shape[-2] < 2:
        return False
    frames = frames.movedim(-2, 0).flatten(1)
    frames = frames[exposed(frames)]
    levels = frames.mean(1)
    noise = (frames - frames.mean(0)).diff().abs().median() / frames.shape[1] ** 0.5 if frames.shape[1] > 1 else 0
    return bool(levels.max() - levels.min() > share * levels.mean() + 10 * noise)


def read_noise(dark: Tensor, counts: Tensor, beam: Tensor) -> Tensor:
    """The spread of a reading without light. With fewer than two dark frames it is a guess, and kept small."""
    if len(dark) > 1:
        return dark.std(0).median()
    # A count of zero is a reading that was lost, and not noise.
    steps, below = dark.diff().abs().flatten(), 1.5 * (dark - counts)[(counts < dark) & (counts != 0)]
    # One dark field may be the mean of many, and then has less noise than a reading.
    guesses = [counts.new_zeros(()), *(t.median() for t in (steps, below) if len(t))]
    return torch.minimum(torch.stack(guesses).max(), 0.02 * beam.median())


def blind(beam: Tensor, noise: Tensor) -> Tensor:
    """The detectors that hardly respond to the open beam. A beam that fades toward its edges is no fault."""
    smooth, usual = _running_median(beam, 3), beam.median()
    rim = torch.minimum(smooth.cummax(0).values, smooth.flip(0).cummax(0).values.flip(0))
    return (beam <= 0) | (beam < 0.05 * rim) | (beam < torch.minimum(5 * noise, usual / 4))


def erratic(transmission: Tensor, live: Tensor, most_runs: int = MOST_RUNS) -> Tensor:
    """The detectors that are stuck or read at random: they change far less, or far more, than their neighbours."""
    if len(transmission) < LEAST_VIEWS or transmission.shape[1] < 8:
        return torch.zeros_like(live)
    # Some runs of three views tell as much as all. The root gives photon noise one size behind thick and thin parts.
    runs = transmission.unfold(0, 3, 1 + len(transmission) // most_runs).movedim(2, 0)
    first, root, last = interpolated(runs.clamp_min(0).sqrt(), live.expand_as(runs))[0]
    bends, apart = (first - 2 * root + last).abs(), (root - _running_median(root, 15)).abs()
    change, jitter = bends.mean(0), bends.cpu().quantile(0.6, 0).to(bends.device)
    wild = (jitter > 6 * _running_median(jitter, 15)) & (jitter > 0.1) & (apart.median(0).values > 0.03)
    # Air and opaque parts are still too. But air agrees with its neighbours, and an opaque part is dark.
    usual = _running_median(change, 15)
    still = (change < 0.15 * usual) & (usual > 1e-3) & (root.mean(0) > 0.1)
    return live & (wild | still & (apart.mean(0) > torch.clamp_min(usual / 2, 0.02)))


def intermittent(transmission: Tensor, live: Tensor) -> Tensor:
    """The readings ``(views, detectors)`` of detectors that are `erratic` in a part of the scan, with a margin."""
    views, found = len(transmission), torch.zeros_like(transmission, dtype=torch.bool)
    size = max(LEAST_VIEWS, views // 6)
    if views >= 2 * size:
        for start in [*range(0, views - size, size // 2), views - size]:
            found[max(0, start - size) : start + 2 * size] |= erratic(transmission[start : start + size], live, 16)
    return found


def dropped(passed: Tensor, beam: Tensor, noise: Tensor, live: Tensor) -> Tensor:
    """The readings ``(views, detectors)`` that hold no light although those beside them hold plenty."""
    # The second test is for a noise that is unknown. It needs a contrast that few objects have.
    return _gaps(passed, 5 * noise, 10 * noise, live) | _gaps(passed, 0.001 * beam, 0.05 * beam, live)


def _gaps(passed: Tensor, floor: Tensor, plenty: Tensor, live: Tensor) -> Tensor:
    dark, count = (passed <= floor) & live, passed.shape[1]
    if not dark.any():
        return dark
    before, after = _nearest(live & ~dark)
    bright, light = pad(passed > plenty, (1, 1), value=True), pad(passed, (2, 2))
    lost = dark & bright.gather(1, before + 1) & bright.gather(1, after + 1) & (after - before <= 2 + count // 4)
    # A shadow deepens toward its middle from both sides, and a fault is abrupt.
    left, right = (
        light.gather(1, at + 2) < 0.6 * light.gather(1, at + 2 + out) for at, out in ((before, -1), (after, 1))
    )
    lost &= ~(left & right)
    # A detector that is always dark is a fault, unless it lies in the middle of a shadow.
    share, whole = pad(dark.float().mean(0), (1, 1)), (dark | ~live).all(1, keepdim=True)
    always = (share[1:-1] > 0.9) & (share[before + 1] < 0.3) & (share[after + 1] < 0.3)
    if _is_shadow((dark & ~always)[~whole[:, 0]]):
        lost &= always
    return lost | (whole & ~whole.all())


def _is_shadow(dark: Tensor) -> bool:
    """Whether these readings trace an opaque wire, which is in every view and moves a little from each to the next."""
    views, count = dark.shape
    if views < 2 or dark.any(0).sum() <= 1.25 * dark.sum() / views + 2:
        return False
    reach = 1 + 2 * count // views
    near = max_pool1d(dark.float(), 2 * reach + 1, 1, reach) > 0
    followed = (dark[1:] & near[:-1]).any(1).float().mean()
    # Many readings that are lost at random would follow each other too.
    pieces = (dark[:, 1:] & ~dark[:, :-1]).sum(1).float().mean()
    by_chance = 1 - (1 - (pieces * (2 * reach + 1) / count).clamp_max(1)) ** pieces
    return bool(followed > 0.9 and by_chance < 0.8)


def interpolated(values: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
    """``values`` with the unknown ones interpolated linearly along the last axis, and which are known then."""
    if known.all():
        return values, known
    (before, after), count = _nearest(known), values.shape[-1]
    before, after = torch.where(before < 0, after, before), torch.where(after == count, before, after)
    share = (torch.arange(count, device=values.device) - before).to(values.dtype) / (after - before).clamp_min(1)
    values = torch.where(known, values, 0)
    low, high = (values.gather(-1, index.clamp(0, count - 1)) for index in (before, after))
    return low + share * (high - low), known.any(-1, keepdim=True).expand_as(known)


def _nearest(known: Tensor) -> tuple[Tensor, Tensor]:
    """The index of the nearest known entry at or before each, or −1, and at or after each, or the length."""
    count = known.shape[-1]
    index = torch.arange(count, device=known.device)
    after = torch.where(known, index, count).flip(-1).cummin(-1).values.flip(-1)
    return torch.where(known, index, -1).cummax(-1).values, after


def _running_median(t: Tensor, width: int) -> Tensor:
    count, half = t.shape[-1], width // 2
    index = torch.arange(-half, count + half, device=t.device).abs()
    return t[..., torch.minimum(index, 2 * count - 2 - index).clamp_min(0)].unfold(-1, width, 1).median(-1).values
