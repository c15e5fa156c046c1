"""From a CT scanner's counts to a sinogram, and the axis of rotation in it."""

import math

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ...checks import require, require_finite, warn_caller
from ...default_device import cpu_by_default
from .arrays import as_readings, looks_like_radians
from .detectors import are_unlike, blind, dropped, erratic, exposed, intermittent, interpolated, read_noise, steady_mean


def attenuation(
    counts: Tensor | ArrayLike,
    flat: Tensor | ArrayLike,
    dark: Tensor | ArrayLike = 0.0,
    *,
    view_axis: int | None = None,
) -> Tensor:
    """The line integrals ``−log((counts − dark) / (flat − dark))``, in the shape of ``counts``.

    Detectors that are dead, stuck or erratic, and readings that drop out, are interpolated from their neighbours. A
    reading behind an opaque part is limited to the largest attenuation that was measured. A warning counts each kind.

    Args:
        counts: ``(..., views, detectors)``, or a stack ``(views, rows, detectors)``. Tensors or arrays of any type.
        flat: the counts without the object. Several frames along the axis of the views are averaged.
        dark: the counts without the beam, likewise.
        view_axis: the axis of the views and the frames. Without it, 0 if ``counts`` has three axes and the fields have
            its number of rows, and otherwise −2. A flat field whose rows differ in brightness is taken for one image.

    Example:
        >>> ts.imaging.attenuation(torch.tensor([[110.0, 20.0]]), torch.tensor([110.0, 110.0]), 10.0).exp()
        tensor([[ 1., 10.]])
    """
    counts = as_readings(counts, "counts")
    fields = [as_readings(t, name).to(counts) for t, name in ((flat, "flat"), (dark, "dark"))]
    require_finite([counts, *fields], "The scan")
    if counts.is_complex() or counts.numel() == 0:
        raise ValueError(f"counts must be real and not empty, not {counts.dtype} of shape {tuple(counts.shape)}.")
    axis = _view_axis(counts, fields) if view_axis is None else view_axis
    if view_axis is None and axis == -2 and are_unlike(fields[0], 0.1):  # Then they are rows, and not frames.
        if fields[0].shape[-2] == counts.shape[-2:][0] and counts.ndim > 1:
            axis = -3
        elif counts.ndim == 3 and fields[0].shape == counts.shape[::2]:
            fields = [t[:, None] if t.shape == counts.shape[::2] else t for t in fields]
    rank = max(2 + (view_axis is None and axis == -3), *(t.ndim for t in (counts, *fields)))
    if not -rank <= axis < rank or axis % rank == rank - 1:
        raise ValueError(f"view_axis must be an axis of counts before the last, not {view_axis}.")
    parts = [t[(None,) * (rank - t.ndim)].movedim(axis, -2) for t in (counts, *fields)]
    try:
        *lead, _, width = torch.broadcast_shapes(*((*t.shape[:-2], 1, t.shape[-1]) for t in parts))
    except RuntimeError as error:
        shapes = ", ".join(str(tuple(t.shape)) for t in (counts, *fields))
        raise ValueError(
            "counts, flat and dark need the axes (..., frames, detectors) or (frames, rows, detectors), "
            f"but have {shapes}."
        ) from error
    scans, flats, darks = (t.expand(*lead, -1, width).reshape(-1, t.shape[-2], width) for t in parts)
    flats = flats - darks.mean(1, keepdim=True)
    beams = torch.stack([steady_mean(frames) for frames in flats])
    require((beams > 0).float().mean() > 0.5, "The flat field is no brighter than the dark one. Are they swapped?")
    if are_unlike(flats, 1 / 3):
        warn_caller(
            "The flat frames differ in brightness by more than a third, and are averaged. If they are not frames of "
            "one beam, check view_axis and the order of the arguments."
        )
    # The rows of a stack are neighbours under one beam. The sinograms of a batch are not.
    is_stack = rank == 3 and axis % rank == 0
    levels = beams.median(1).values
    lit = levels > (0.01 * levels.median() if is_stack else 0)
    require(is_stack or lit, "In one sinogram the flat field is no brighter than the dark one.")
    results = [_line_integrals(*row) for row in zip(scans[lit], beams[lit], darks[lit], strict=True)]
    y = scans.new_zeros(scans.shape).index_put((lit,), torch.stack([row for row, _ in results]))
    if not lit.all():
        y = interpolated(y.movedim(0, -1), lit.expand(*y.shape[1:], -1))[0].movedim(-1, 0)
    faulty, lost, unsteady, opaque = torch.stack([tally for _, tally in results]).sum(0).tolist()
    findings = {
        "dead, stuck or erratic detectors, mended from their neighbours": faulty + width * int((~lit).sum()),
        "readings that dropped out, mended from their neighbours": lost,
        "readings of detectors that are stuck or erratic in some views, mended from their neighbours": unsteady,
        "flat frames without light, left out": int((~exposed(flats.transpose(0, 1).flatten(1))).sum()),
        "readings not above the dark field and its noise, given the largest attenuation that was measured": opaque,
    }
    if any(findings.values()):
        warn_caller(f"The scan has {'; '.join(f'{what}: {n}' for what, n in findings.items() if n)}.")
    y = y.reshape(*lead, -1, width).movedim(-2, axis)
    return y.reshape(y.shape[rank - max(t.ndim for t in (counts, *fields)) :])


def _view_axis(counts: Tensor, fields: list[Tensor]) -> int:
    """0 for a stack ``(views, rows, detectors)``, and −2 for sinograms."""
    images = [t for t in fields if t.shape[:-1].numel() > 1]
    if counts.ndim != 3 or not images or any(t.ndim > 3 or t.shape[-2] != counts.shape[1] for t in images):
        return -2
    if any(t.ndim == 3 and len(t) not in (1, len(counts)) for t in images):
        return 0
    if len(counts) == 1:
        return -2
    if images[0].shape == counts.shape and counts.shape[1] > 1:
        # The shapes fit both layouts. Frames differ by their noise alone, and rows or samples by more.
        return 0 if images[0].var(0).mean() < images[0].var(1).mean() else -2
    return 0


def _line_integrals(counts: Tensor, beam: Tensor, dark: Tensor) -> tuple[Tensor, Tensor]:
    """One sinogram, and its numbers of faulty detectors, and of readings that are lost, unsteady and opaque."""
    passed = counts - dark.mean(0)
    with torch.no_grad():
        noise = read_noise(dark, counts, beam)
        live = ~blind(beam, noise)
        live &= ~erratic(passed / beam, live)
        lost = dropped(passed, beam, noise, live)
        known = live & ~lost
        unsteady = known & intermittent(interpolated(passed / torch.where(live, beam, 1), known)[0], live)
        known &= ~unsteady
        measured = known & (passed > (noise if len(dark) > 1 else 0))
    transmission = passed / torch.where(live, beam, 1)
    least = torch.where(measured, transmission, 1).min()
    y, filled = interpolated(-torch.where(measured, transmission, least).log(), known)
    y = interpolated(y.T, filled.T)[0].T
    return y, torch.stack([(~live).sum(), lost.sum(), unsteady.sum(), (known & ~measured).sum()])


@cpu_by_default()
def find_axis(sinogram: Tensor | ArrayLike, angles: Tensor | ArrayLike) -> Tensor:
    """The ``offset`` of the axis of rotation for each sample, in detectors past the middle of the row.

    The centre of mass of each view moves on a sinusoid around the axis. That is exact for parallel rays and holds on
    average for a fan over a whole turn. The object must stay within the row, with air at both ends.

    Args:
        sinogram: line integrals ``(B, C, views, detectors)``.
        angles: in degrees, ``(views,)`` or ``(B, views)``. They must span at least 120°.
    """
    sinogram, degrees = as_readings(sinogram, "The sinogram"), as_readings(angles, "angles").cpu().double()
    turns = torch.atleast_2d(degrees).deg2rad()
    if sinogram.ndim != 4 or turns.shape[1] != sinogram.shape[2]:
        raise ValueError(f"{turns.shape[1]} angles do not fit a sinogram (B, C, views, detectors) {sinogram.shape}.")
    if (turns.amax(1) - turns.amin(1) < 2 * math.pi / 3).any() or turns.shape[1] < 4:
        hint = " These look like radians: give degrees, as from torch.rad2deg." * looks_like_radians(degrees)
        raise ValueError(f"find_axis needs at least four views that span 120°.{hint}")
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
