"""From a CT scanner's counts to a sinogram, and the axis of rotation in it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...checks import require, require_finite, warn_caller


def attenuation(counts: Tensor, flat: Tensor, dark: Tensor | float = 0.0) -> Tensor:
    """The line integrals ``−log((counts − dark) / (flat − dark))``.

    A dead detector, whose flat field is no brighter than its dark one, takes the mean of its neighbours in the row.

    Args:
        counts: ``(..., views, detectors)``.
        flat: the counts without the object. Several frames along the axis of the views are averaged.
        dark: the counts without the beam, likewise.

    Example:
        >>> ts.imaging.attenuation(torch.tensor([[110.0, 20.0]]), torch.tensor([110.0, 110.0]), 10.0).exp()
        tensor([[ 1., 10.]])
    """
    dtype = counts.dtype if counts.is_floating_point() else torch.float32
    counts, *fields = (torch.as_tensor(t, device=counts.device).to(dtype) for t in (counts, flat, dark))
    require_finite([counts, *fields], "The scan")
    flat, dark = (t.mean(-2, keepdim=True) if t.ndim > 1 else t for t in fields)
    try:
        beam, passed = torch.broadcast_tensors(flat - dark, counts - dark)
    except RuntimeError as error:
        shapes = ", ".join(str(tuple(t.shape)) for t in (counts, *fields))
        raise ValueError(f"counts, flat and dark need the axes (..., frames, detectors), but have {shapes}.") from error
    live = beam > 0
    require(live.to(dtype).mean() > 0.5, "The flat field is no brighter than the dark one. Are they swapped?")
    if not (live & (passed > 0)).all():
        warn_caller(f"{int((~live | (passed <= 0)).sum())} readings are not above the dark field, and are mended.")
    least = torch.where(live & (passed > 0), passed / beam, 1).min()
    y = torch.where(live, -(passed / beam).clamp_min(least).log(), 0)
    while not live.all() and (live.any(-1).all()):
        sums, known = (torch.nn.functional.pad(t, (1, 1)) for t in (y, live.to(dtype)))
        sums, known = sums[..., :-2] + sums[..., 2:], known[..., :-2] + known[..., 2:]
        y, live = torch.where(live, y, sums / known.clamp_min(1)), live | (known > 0)
    return y


def find_axis(sinogram: Tensor, angles: Sequence[float] | Tensor) -> Tensor:
    """The ``offset`` of the axis of rotation for each sample, in detectors past the middle of the row.

    The centre of mass of each view moves on a sinusoid around the axis. That is exact for parallel rays and holds on
    average for a fan over a whole turn. The object must stay within the row, with air at both ends.

    Args:
        sinogram: line integrals ``(B, C, views, detectors)``.
        angles: in degrees, ``(views,)`` or ``(B, views)``. They must span at least 120°.
    """
    turns = torch.atleast_2d(torch.as_tensor(angles, dtype=torch.float64, device="cpu")).deg2rad()
    if sinogram.ndim != 4 or turns.shape[1] != sinogram.shape[2]:
        raise ValueError(f"{turns.shape[1]} angles do not fit a sinogram (B, C, views, detectors) {sinogram.shape}.")
    if (turns.amax(1) - turns.amin(1) < 2 * math.pi / 3).any() or turns.shape[1] < 4:
        raise ValueError("find_axis needs at least four views that span 120°.")
    require_finite(sinogram, "The sinogram")
    y, count = sinogram.detach().cpu().double().sum(1), sinogram.shape[3]
    edge, position = max(1, count // 40), torch.arange(count) - (count - 1) / 2
    left, right = y[..., :edge].mean(2, keepdim=True), y[..., -edge:].mean(2, keepdim=True)
    if (torch.maximum(left, right).flatten(1).amax(1) > 0.15 * y.flatten(1).amax(1)).any():
        warn_caller("The object reaches the end of the detector row, so the axis that find_axis gives may be wrong.")
    # A drifting beam leaves a background, which would pull the centre toward the middle.
    y = y - (left + right) / 2 - (right - left) * position / (count - edge)
    require(y.sum(2) > 0, "find_axis needs line integrals, which are larger in the object. See attenuation.")
    basis = torch.stack([torch.ones_like(turns), turns.cos(), turns.sin()], 2).expand(len(y), -1, -1)
    return torch.linalg.lstsq(basis, ((y * position).sum(2) / y.sum(2))[..., None]).solution[:, 0, 0].float()
