"""Generated blur kernels."""

import math

import torch
from torch import Tensor

from ...default_device import drawn_on_the_cpu


@drawn_on_the_cpu
def gaussian_kernel(size: int, std: float | tuple[float, float], *, angle: float = 0.0) -> Tensor:
    """A Gaussian kernel of shape ``(size, size)`` that sums to 1.

    Args:
        size: the side, in pixels.
        std: the standard deviation in pixels, or one for the height and one for the width.
        angle: a rotation, anticlockwise in degrees.
    """
    tall, wide = std if isinstance(std, tuple | list) else (std, std)
    if size < 1 or not (tall > 0 and wide > 0):
        raise ValueError(f"size and std must be positive, not {size} and {std}.")
    columns = torch.arange(size) - size // 2
    rows, cos, sin = columns[:, None], math.cos(math.radians(angle)), math.sin(math.radians(angle))
    kernel = torch.exp(-(((cos * rows + sin * columns) / tall) ** 2 + ((cos * columns - sin * rows) / wide) ** 2) / 2)
    kernel = torch.where(kernel > 1e-12, kernel, 0)
    return kernel / kernel.sum()


@drawn_on_the_cpu
def shake_kernel(size: int, *, generator: torch.Generator | None = None) -> Tensor:
    """A random camera-shake kernel of shape ``(size, size)`` that sums to 1, with its centre of mass at the centre.

    It is the path of a point whose velocity drifts and trembles, drawn with a slightly soft pen.

    Args:
        size: The side, in pixels.
        generator: A CPU generator.
    """
    if size < 1:
        raise ValueError(f"size must be positive, not {size}.")
    drift, extent, softness = torch.rand(3, generator=generator).tolist()
    harmonics, time = torch.arange(1, 9)[:, None], torch.linspace(0, 1, 16 * size)
    waves = torch.cat([torch.cos(math.pi * harmonics * time), torch.sin(math.pi * harmonics * time)])
    path = torch.randn(2, 16, generator=generator) @ (waves / harmonics.repeat(2, 1) ** (1.2 + drift))
    path = path - path.mean(1, keepdim=True)
    reach = max((size - 1) // 2 - 1, (size - 1) // 2 / 2) * (0.4 + 0.6 * extent)
    path = path * (reach / path.abs().max()) + size // 2
    pen = 0.35 + 0.3 * softness
    rows, columns = torch.softmax(-(((torch.arange(size) - path[..., None]) / pen) ** 2) / 2, -1)
    kernel = rows.T @ columns
    # Subnormal weights would slow every product that they enter.
    kernel = torch.where(kernel > 1e-6 * kernel.max(), kernel, 0)
    return kernel / kernel.sum()
