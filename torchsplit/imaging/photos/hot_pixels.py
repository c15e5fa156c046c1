"""Single pixels that read far too much. One would set the white level, and its error would outweigh all others."""

from functools import reduce
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import pad


def brightest(planes: Tensor) -> float:
    """The largest magnitude in ``(C, H, W)``, apart from pixels that stand out alone."""
    return float(planes.abs().masked_fill(_stands_out(planes), 0).max()) or float(planes.abs().max())


def mend(images: Tensor) -> int:
    """Replace the pixels that stand out alone and are above twice white by their neighbours' median, and count them.

    They are found in the first of the images ``(N, C, H, W)``, whose white is 1, and replaced in all.
    """
    hot = images[0].abs() > 2
    if hot.any():
        hot &= _stands_out(images[0])
        images[:, hot] = torch.stack([neighbour[:, hot] for neighbour in _neighbours(images)]).median(0).values
    return int(hot.sum())


def _stands_out(planes: Tensor) -> Tensor:
    return planes.abs() > 3 * reduce(torch.maximum, _neighbours(planes.abs()))


def _neighbours(x: Tensor) -> list[Tensor]:
    padded, (height, width) = pad(x, (1, 1, 1, 1), "reflect" if min(x.shape[-2:]) > 1 else "constant"), x.shape[-2:]
    return [padded[..., i : i + height, j : j + width] for i, j in product(range(3), repeat=2) if (i, j) != (1, 1)]
