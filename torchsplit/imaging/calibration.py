"""Conformal risk control over images: the factor that makes bands or balls hold the truth as often as asked.

Angelopoulos, Bates, Fisch, Lei and Schuster, "Conformal Risk Control", arXiv 2208.02814.
"""

import math
import numbers
from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor

from ..checks import require_finite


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
        >>> from torchsplit.imaging.calibration import conformal_factor
        >>> conformal_factor([torch.arange(1.0, 20.0)[:, None]], coverage=0.9)
        18.0
    """
    return conformal_factors(scores, [coverage])[0]


def conformal_factors(scores: Iterable[Tensor], coverages: Sequence[float]) -> list[float]:
    """`conformal_factor` for several coverages, with one sort."""
    risks, highest = [_risk(coverage) for coverage in coverages], max(coverages)
    batches = [_by_image(batch) for batch in scores if len(batch)]
    count, needed = sum(len(batch) for batch in batches), images_needed(highest)
    if count < needed:
        remedy = f", or ask for a coverage of at most {largest_coverage(count)}" if count else ""
        raise ValueError(
            f"A coverage of {highest} needs at least {needed} calibration images, but got {count}. "
            f"Give more images{remedy}."
        )
    values = torch.cat([batch.flatten() for batch in batches]).sort().values

    def missed(factor: Tensor) -> Fraction:
        return sum((Fraction(int((batch > factor).sum()), batch.shape[1]) for batch in batches), Fraction())

    def least(allowed: Fraction) -> float:
        return float(values[bisect_left(range(len(values)), True, key=lambda n: missed(values[n]) <= allowed)])

    # The new image may miss everywhere, which uses up one image's worth of the misses that n + 1 images are allowed.
    factors = [least(risk * (count + 1) - 1) for risk in risks]
    if not all(map(math.isfinite, factors)):
        raise ValueError(
            f"No finite factor reaches a coverage of {highest}: too many errors are infinite or have a width of zero."
        )
    return factors


def largest_coverage(count: int) -> float:
    """The most that ``count`` calibration images can promise, rounded down to three digits."""
    return 1000 * count // (count + 1) / 1000


def read_batch(batch: Any) -> tuple[Any, Any, Any, Tensor]:
    """The ``y``, ``operator``, ``sigma`` and ``target`` of a calibration batch. The middle two may be ``None``."""
    expected = "A calibration batch is a dictionary of y and target, with operator and sigma where the call takes them"
    if not isinstance(batch, Mapping):
        hint = " Put a single batch in a list." if isinstance(batch, str) else ""
        raise TypeError(f"{expected}, not a {type(batch).__name__}.{hint}")
    if not {"y", "target"} <= batch.keys() <= {"y", "operator", "sigma", "target"}:
        raise ValueError(f"{expected}, but this one has {', '.join(map(str, batch)) or 'no keys'}.")
    if not isinstance(batch["target"], Tensor):
        raise TypeError(f"A calibration target must be a tensor, not a {type(batch['target']).__name__}.")
    require_finite(batch["target"], "A calibration target")
    return batch["y"], batch.get("operator"), batch.get("sigma"), batch["target"]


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
