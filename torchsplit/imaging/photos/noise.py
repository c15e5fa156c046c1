"""The level of white Gaussian noise in an image, and the bias that clipping leaves in it."""

import math

import torch
from torch import Tensor

from ...default_device import cpu_by_default

PATCH_SIDES = (8, 5, 3, 2)
MOST_PATCHES = 50_000
FLAT_SHARE = 0.06
PATCHES_PER_COEFFICIENT = 20
FEWEST_PATCHES = 250
SMALL = 144**2
"""An image of up to this many pixels may have no flat part, and shows little of its noise's spectrum."""
TEXTURE_UNEVENNESS = 0.4
"""The standard deviation of texture's energy from one flat patch to the next, over its mean. It is seldom less."""
# Orthonormal rows: brightness, then two colour differences. White noise stays white.
OPPONENT = ((3**-0.5, 3**-0.5, 3**-0.5), (2**-0.5, 0.0, -(2**-0.5)), (6**-0.5, -2 * 6**-0.5, 6**-0.5))


@cpu_by_default()
def estimate_noise(image: Tensor, *, mask: Tensor | None = None) -> float:
    """The standard deviation of white Gaussian noise in one image, in the image's own units.

    Patches are ranked by their low frequencies, and the noise is measured in the high frequencies of the flattest. For
    white noise the two are independent, so the choice does not bias the measurement. If the image was clipped to
    ``[0, 1]``, the result is the level before clipping. Noise that neighbouring pixels share, as after demosaicking or
    strong JPEG compression, is underestimated.

    Args:
        image: ``(C, H, W)``. The channels are taken to have the same level.
        mask: ``(H, W)``, true where a pixel is known.
    """
    if image.ndim != 3 or not image.is_floating_point():
        raise ValueError(f"Expected one real image (C, H, W), not {image.dtype} of shape {tuple(image.shape)}.")
    if mask is not None and mask.shape != image.shape[1:]:
        raise ValueError(f"A mask of shape {tuple(mask.shape)} does not fit an image of shape {tuple(image.shape)}.")
    image = image.detach().cpu()
    known = torch.ones(image.shape[1:], dtype=torch.bool) if mask is None else mask.cpu().bool()
    if not (image.isfinite() | ~known).all():
        raise ValueError("The image contains NaN or infinity.")
    for side in PATCH_SIDES:
        patches = _patches(image, known, side)
        count = patches.shape[:2].numel()
        if count >= (1 if side == PATCH_SIDES[-1] else PATCHES_PER_COEFFICIENT * side**2):
            clipped = is_clipped(image if mask is None else image[:, known])
            level = _level(patches, torch.eye(len(image), dtype=torch.float64), clipped)
            if len(image) != 3:
                return level
            # Colour differences hold less texture. But if they hold far less noise, it has been smoothed out of them.
            chroma = _level(patches, torch.tensor(OPPONENT[1:], dtype=torch.float64), clipped)
            return chroma if chroma > 0.6 * level else level
    # A single row or column, or known pixels that lie apart.
    steps = image[:, known].diff().abs()
    return float(steps.median()) / (0.6745 * math.sqrt(2)) if steps.numel() else 0.0


@cpu_by_default()
def sure_noise(plane: Tensor, usable: Tensor, *, check_spectrum: bool = False) -> float | None:
    """The level of white noise that a plane ``(H, W)`` surely has; None if too few pixels are ``usable`` to tell.

    Fine texture passes for noise in `estimate_noise`. But noise is equally strong in all flat patches, and texture is
    not. So where the flattest patches differ by more than chance allows, part of their energy is texture. With
    ``check_spectrum``, the same goes for patches whose middle and high frequencies differ, as white noise's do not.
    """
    patches = _patches(plane[None], usable, 6)[:, 0]
    if len(patches) < FEWEST_PATCHES // 2:
        return None
    coefficients, frequency = _spectra(patches)
    activity = coefficients[:, (frequency > 0) & (frequency < 4)].square().mean(1)
    activity, flattest = activity.topk(min(max(FEWEST_PATCHES, len(patches) // 33), len(patches)), largest=False)
    energies = coefficients[flattest][:, frequency >= 4].square()
    if not energies.mean(0).all():
        return 0.0
    strength = (energies / energies.mean(0)).mean(1)
    # The mean of n squared Gaussians has the relative variance 2/n. Since they overlap, twenty patches count as one.
    chance = 2 / energies.shape[1] * (1 + 2 * math.sqrt(2 * 20 / len(strength)))
    unevenness = math.sqrt(max(float(strength.var()) - chance, 0))
    if (activity / energies.mean(1)).median() < 0.8:
        # Texture would show in the low frequencies too. This is more likely noise that varies across the image.
        unevenness = max(unevenness - TEXTURE_UNEVENNESS, 0)
    high = frequency[frequency >= 4] >= 7
    slope = float(energies[:, high].mean() / energies[:, ~high].mean())
    whiteness = min(1.0, 1.2 * min(slope, 1 / slope)) ** 2 if check_spectrum else 1.0  # Chance explains a fifth.
    flattest = flattest[: max(len(flattest) // 4, len(flattest) - FEWEST_PATCHES)]
    variance = float(coefficients[flattest][:, frequency >= 7].square().mean())
    return whiteness * math.sqrt(variance * max(1 - unevenness / TEXTURE_UNEVENNESS, 0.04))


def is_clipped(values: Tensor) -> bool:
    """Whether values lie in ``[0, 1]`` and reach one of its ends."""
    low, high = (float(end) for end in values.aminmax())
    return low >= 0 and high <= 1 and (low == 0 or high == 1)


def remove_clipping_bias(mean: Tensor, sigma: float) -> Tensor:
    """The ``x`` in ``[0, 1]`` for which ``clip(x + noise)`` has this mean.

    Clipped noise lifts the blacks and dims the whites, and a denoiser keeps that shift.
    """
    levels = torch.linspace(0, 1, 257, dtype=torch.float64, device="cpu")
    means = _clipped_moments(levels, sigma)[0].to(mean)
    right = torch.bucketize(mean.contiguous(), means).clamp(1, len(levels) - 1)
    within = (mean - means[right - 1]) / (means[right] - means[right - 1])
    return ((right - 1 + within) / (len(levels) - 1)).clamp(0, 1)


def _clipped_moments(x: Tensor, sigma: float) -> tuple[Tensor, Tensor]:
    """The mean and variance of ``clip(x + sigma · N(0, 1), 0, 1)``."""
    a, b = -x / sigma, (1 - x) / sigma
    above = torch.special.ndtr(-b)
    inside = 1 - above - torch.special.ndtr(a)
    at_a, at_b = (torch.exp(-(end**2) / 2) / math.sqrt(2 * math.pi) for end in (a, b))
    mean = above + x * inside + sigma * (at_a - at_b)
    square = above + (x**2 + sigma**2) * inside + sigma * (x * at_a - (1 + x) * at_b)
    return mean, square - mean**2


def _patches(image: Tensor, known: Tensor, side: int) -> Tensor:
    """An even sample ``(N, C, side²)`` of the wholly known patches, less those that lack noise."""
    if min(known.shape) < side:
        return image.new_empty(0, len(image), side**2)
    for axis in (0, 1):
        length = known.shape[axis] - side + 1
        complete = known.narrow(axis, 0, length).clone()
        for shift in range(1, side):
            complete &= known.narrow(axis, shift, length)
        known = complete
    corners = known.flatten().nonzero()[:, 0]
    corners = corners[:: 1 + len(corners) * len(image) // MOST_PATCHES]
    windows = image.unfold(1, side, 1).unfold(2, side, 1)
    patches = windows[:, corners // known.shape[1], corners % known.shape[1]].transpose(0, 1)
    # A constant edge shows that a patch reaches into a painted or blank area. In a small patch it could be chance.
    edges = [patches[:, :, 0], patches[:, :, -1], patches[..., 0], patches[..., -1]]
    noisy = torch.ones(len(patches), dtype=torch.bool)
    for part in edges if side >= 5 else [patches.flatten(2)]:
        noisy &= (part != part[..., :1]).flatten(1).any(1)
    return patches[noisy].flatten(2).double()


def _spectra(patches: Tensor) -> tuple[Tensor, Tensor]:
    """The cosine transform of patches ``(N, side²)``, and each coefficient's frequency: the sum of its indices."""
    side = math.isqrt(patches.shape[1])
    index = torch.arange(side, dtype=torch.float64)
    cosines = torch.nn.functional.normalize(torch.cos(math.pi * index[:, None] * (index + 0.5) / side), dim=1)
    return patches @ torch.kron(cosines, cosines).T, (index[:, None] + index).flatten()


def _level(patches: Tensor, mix: Tensor, clipped: bool) -> float:
    """The noise level in the combinations of channels that the rows of ``mix`` give."""
    side = math.isqrt(patches.shape[2])
    coefficients, frequency = _spectra((mix @ patches).flatten(0, 1))
    high = frequency >= int(1.25 * side)
    activity = coefficients.square() @ ((frequency > 0) & ~high).double()
    coefficients = coefficients[:, high]
    varied = activity > 1e-12 * activity.mean()
    enough = PATCHES_PER_COEFFICIENT * side**2
    if not varied.any():
        return math.sqrt(_floor(coefficients))

    def measure(surviving: Tensor) -> float:
        """``surviving`` is the share of the noise's variance that clipping leaves in each patch."""
        least = float(surviving[varied].topk(min(int(varied.sum()), 4 * enough)).values[-1])
        usable = (varied & (surviving >= min(0.8, least))).nonzero()[:, 0]
        count = min(len(usable), max(enough, int(FLAT_SHARE * len(usable))))
        chosen = usable[(activity / surviving)[usable].topk(count, largest=False).indices]
        return math.sqrt(_floor(coefficients[chosen] / surviving[chosen, None].sqrt()))

    if not clipped:
        return measure(torch.ones_like(activity))
    sigma, means = math.sqrt(_floor(coefficients[varied])), patches.mean(2)
    for _ in range(3):
        if sigma < 1e-7:
            break
        variance = _clipped_moments(remove_clipping_bias(means, sigma), sigma)[1] @ mix.square().T
        sigma = min(1.0, measure(variance.flatten() / sigma**2))
    return sigma


def _floor(coefficients: Tensor) -> float:
    """The variance that all directions share: the mean eigenvalue, without those that are too large to be noise."""
    count, dimension = coefficients.shape
    values = torch.linalg.eigvalsh(coefficients.T @ coefficients / count).clamp_min(0)
    # The edge of the Marchenko–Pastur law, for half the count since the patches overlap.
    edge = (1 + math.sqrt(2 * dimension / count)) ** 2
    while len(values) > max(1, dimension // 2) and values[-1] > edge * values.mean():
        values = values[:-1]
    return float(values.mean())
