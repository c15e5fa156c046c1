"""Conformal risk control over images: the factor that makes bands or balls hold the truth as often as asked.

Angelopoulos, Bates, Fisch, Lei and Schuster, "Conformal Risk Control", arXiv 2208.02814.
"""

import math
import numbers
from collections.abc import Iterable
from fractions import Fraction

import torch
from torch import Tensor


def images_needed(coverage: float) -> int:
    """The fewest calibration images that can promise ``coverage``: 9 for 0.9, 19 for 0.95 and 99 for 0.99."""
    return math.ceil(1 / _risk(coverage) - 1)


def conformal_factor(scores: Iterable[Tensor], coverage: float) -> float:
    """The least ``λ`` that conformal risk control accepts for the event ``score ≤ λ``.

    Take a new image that is exchangeable with the calibration images. The share of its scores that are at most ``λ``
    is then at least ``coverage``, on average over that image and the calibration set. One image may fall short.

    Each image counts once, whatever its size, since the errors within an image depend on each other.

    Args:
        scores: batches ``(images, ...)``, which may differ in shape. A score belongs to a pixel or a patch. It is the
            least factor that would cover it, such as ``|error| / width``.
        coverage: in ``(0, 1)``.

    Raises:
        ValueError: if there are fewer images than ``images_needed(coverage)``, if a score is NaN, or if so many
            scores are infinite that no factor reaches the coverage.

    Example:
        >>> conformal_factor([torch.arange(1.0, 20.0)[:, None]], coverage=0.9)
        18.0
    """
    risk, needed = _risk(coverage), images_needed(coverage)
    batches = [_by_image(batch) for batch in scores if len(batch)]
    count = sum(len(batch) for batch in batches)
    if count < needed:
        remedy = f", or ask for a coverage of at most {math.floor(1000 * count / (count + 1)) / 1000}" if count else ""
        raise ValueError(
            f"A coverage of {coverage} needs at least {needed} calibration images, but got {count}. "
            f"Give more images{remedy}."
        )
    # The new image may miss everywhere, which uses up one image's worth of the misses that n + 1 images are allowed.
    allowed = risk * (count + 1) - 1
    values = torch.cat([batch.flatten() for batch in batches]).sort().values
    low, high = 0, len(values) - 1
    while low < high:
        middle = (low + high) // 2
        missed = sum(Fraction(int((batch > values[middle]).sum()), batch.shape[1]) for batch in batches)
        low, high = (low, middle) if missed <= allowed else (middle + 1, high)
    factor = float(values[low])
    if not math.isfinite(factor):
        raise ValueError(
            f"No finite factor reaches a coverage of {coverage}: too many errors are infinite or have a width of zero."
        )
    return factor


def _risk(coverage: float) -> Fraction:
    if isinstance(coverage, bool) or not isinstance(coverage, numbers.Real) or not 0 < float(coverage) < 1:
        raise ValueError(f"coverage must be a number between 0 and 1, such as 0.9, but got {coverage!r}.")
    # As the decimal that was written: in binary, 1 − 0.9 is just below a tenth, and nine images would not do.
    return 1 - Fraction(str(float(coverage)))


def _by_image(batch: Tensor) -> Tensor:
    rows = batch.detach().reshape(len(batch), -1).cpu()
    if rows.isnan().any():
        raise ValueError("A calibration image has an error that is NaN. Check its measurements and its target.")
    return rows
