"""Turning other noise into white noise of one level, and back."""

import math

import torch
from torch import Tensor


def anscombe(y: Tensor, gain: float, offset: float) -> Tensor:
    """Shot noise as noise of about unit variance (Anscombe, 1948)."""
    return 2 * ((y - offset) / gain + 3 / 8).clamp_min(0).sqrt()


def unbiased_inverse(mean: Tensor, gain: float, offset: float) -> Tensor:
    """The signal whose `anscombe` has this mean (Mäkitalo and Foi, 2011). The algebraic inverse would lose photons."""
    root = math.sqrt(1.5)
    d = mean.clamp_min(root)
    counts = d**2 / 4 + root / 4 / d - 11 / 8 / d**2 + 5 / 8 * root / d**3 - 1 / 8
    return gain * counts.clamp_min(0) + offset


def held_near(x: Tensor, y: Tensor, sigma: float) -> Tensor:
    """A denoised ``x``, moved back toward ``y`` wherever more was taken away than noise can explain.

    Where a window lost the energy ``e > σ²``, keeping the share ``σ²/e`` of the change has the least expected error.
    The factor of 2 allows for chance, and no pixel ends more than 4σ from the data.
    """
    for top in range(0, x.shape[1], 256):
        change = x[:, top : top + 256] - y[:, top : top + 256]
        energy = torch.nn.functional.avg_pool2d(change.square().mean(0, keepdim=True), 5, 1, 2, count_include_pad=False)
        share = (2 * sigma**2 / energy).nan_to_num(1).clamp_max(1)
        x[:, top : top + 256] = y[:, top : top + 256] + (share * change).clamp(-4 * sigma, 4 * sigma)
    return x


def filled(planes: Tensor, missing: Tensor) -> Tensor:
    """Missing pixels as the mirror image of the others, so that their values touch nothing and the noise goes on."""
    from scipy.ndimage import distance_transform_edt

    if missing.ndim == 3:  # Plane by plane, and an empty plane as the nearest that is not.
        present = (~missing.flatten(1).all(1)).nonzero()[:, 0]
        sources = present[(present - torch.arange(len(missing))[:, None]).abs().argmin(1)]
        return torch.stack([filled(planes[:, n], missing[n]) for n in sources], 1)
    nearest = torch.from_numpy(distance_transform_edt(missing.numpy(), return_distances=False, return_indices=True))
    holes = missing.nonzero().T
    nearest = nearest[:, missing].long()
    mirrored = torch.minimum((2 * nearest - holes).clamp_min(0), torch.tensor(missing.shape)[:, None] - 1)
    rows, columns = torch.where(missing[mirrored[0], mirrored[1]], nearest, mirrored)
    planes = planes.clone()
    planes[:, missing] = planes[:, rows, columns]
    return planes
