"""Restoration tasks: how to draw a forward model for a batch of clean images."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import torch
from torch import Tensor

from ..default_device import cpu_by_default
from ..linear.base import LinearOperator
from ..linear.blur import Blur
from ..linear.fourier import AsComplex
from ..linear.mask import Mask
from ..spaces import Scalar, real_dtype, scale
from .forward_models.ct import CT
from .forward_models.downsample import Downsample
from .forward_models.kernels import gaussian_kernel, shake_kernel
from .forward_models.mri import MRI, cartesian_mask, coil_maps


class Task:
    """A way to degrade images, for training and evaluation. A subclass gives `operator`."""

    def operator(self, x: Tensor, generator: torch.Generator | None = None) -> LinearOperator | None:
        """A forward model for the batch ``x``, on its device, or ``None`` for the identity.

        Random draws are made on the CPU, from ``generator``, so a seed gives the same model on every device.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define operator().")

    def crop(self, x: Tensor) -> Tensor:
        """The largest top-left part of ``x`` that the forward model takes."""
        return x

    def frame(self, x: Tensor, operator: LinearOperator | None) -> Tensor:
        """The part of a clean or restored image that is scored: what a valid blur observed, a complex one's modulus."""
        if isinstance(operator, Blur) and operator.boundary == "valid":
            for axis in range(-operator.ndim, 0):
                taps = operator.kernel.shape[axis]
                x = x.narrow(axis, (taps - 1) // 2, x.shape[axis] - taps + 1)
        return x.abs() if x.is_complex() else x

    def observe(
        self, x: Tensor, sigma: Scalar, generator: torch.Generator | None = None
    ) -> tuple[Tensor, LinearOperator | None]:
        """``Hx`` plus Gaussian noise, and ``H``. Complex data get noise of ``sigma`` in each of their two parts."""
        H = self.operator(x, generator)
        y = x if H is None else H(x)
        noise = torch.randn(y.shape, dtype=y.dtype, generator=generator, device="cpu").to(y.device)
        return y + scale(sigma, math.sqrt(2) * noise if y.is_complex() else noise), H


@dataclass
class Denoising(Task):
    """Noise alone."""

    def operator(self, x: Tensor, generator: torch.Generator | None = None) -> None:
        return None


@dataclass
class Deblurring(Task):
    """Each image is blurred by its own random kernel.

    Args:
        size: the kernels' side, in pixels.
        gaussian: the share of kernels that are Gaussian. The others are camera shake.
        boundary: as in `Blur`.
    """

    size: int = 21
    gaussian: float = 0.25
    boundary: Literal["valid", "circular", "reflect"] = "valid"

    def __post_init__(self) -> None:
        if self.size < 1 or not 0 <= self.gaussian <= 1:
            raise ValueError(f"Deblurring needs size ≥ 1 and 0 ≤ gaussian ≤ 1, not {self.size} and {self.gaussian}.")

    def operator(self, x: Tensor, generator: torch.Generator | None = None) -> LinearOperator:
        kernels = torch.stack([self._kernel(generator) for _ in range(len(x))])
        return Blur(kernels.to(x.device, real_dtype(x)), self.boundary)

    def _kernel(self, generator: torch.Generator | None) -> Tensor:
        kind, length, aspect, turn = torch.rand(4, generator=generator, device="cpu").tolist()
        if kind >= self.gaussian:
            return shake_kernel(self.size, generator=generator)
        std = self.size / 8 * (0.25 + 0.75 * length)
        return gaussian_kernel(self.size, (std, std * (0.5 + 0.5 * aspect)), angle=180 * turn)


@dataclass
class Inpainting(Task):
    """Each image loses its own random pixels, in all channels at once.

    Args:
        missing: the probability that a pixel is lost.
    """

    missing: float = 0.5

    def __post_init__(self) -> None:
        if not 0 <= self.missing < 1:
            raise ValueError(f"Inpainting needs 0 ≤ missing < 1, not {self.missing}.")

    def operator(self, x: Tensor, generator: torch.Generator | None = None) -> LinearOperator:
        kept = torch.rand(len(x), 1, *x.shape[2:], generator=generator, device="cpu") >= self.missing
        return Mask(kept.to(x.device, real_dtype(x)))


@dataclass
class Upscaling(Task):
    """Bicubic downsampling.

    Args:
        factor: as in `Downsample`.
    """

    factor: int = 2

    def __post_init__(self) -> None:
        if self.factor < 1:
            raise ValueError(f"Upscaling needs factor ≥ 1, not {self.factor}.")

    def operator(self, x: Tensor, generator: torch.Generator | None = None) -> LinearOperator:
        return Downsample(self.factor)

    def crop(self, x: Tensor) -> Tensor:
        height, width = (n - n % self.factor for n in x.shape[-2:])
        return x[..., :height, :width]


@dataclass
class MRIReconstruction(Task):
    """Undersampled Cartesian MRI of real images, each with its own columns and coil maps. The data are complex.

    Args:
        acceleration: as in `cartesian_mask`.
        coils: the number of coils.
        center: as in `cartesian_mask`.
    """

    acceleration: float = 4.0
    coils: int = 8
    center: float = 0.08

    def operator(self, x: Tensor, generator: torch.Generator | None = None) -> LinearOperator:
        height, width = x.shape[-2:]
        masks = [cartesian_mask(width, self.acceleration, center=self.center, generator=generator) for _ in x]
        maps = None
        if self.coils != 1:
            maps = torch.stack([coil_maps((height, width), self.coils, generator=generator) for _ in x])
        H = MRI(torch.stack(masks)[:, None, None], maps)
        return (H if x.is_complex() else H @ AsComplex()).to(x.device)


@dataclass
class CTReconstruction(Task):
    """Sparse-view parallel-beam CT, scaled to norm 1 so that a noise level means the same at every size.

    Args:
        views: the number of views, spread evenly over 180°.
    """

    views: int = 60

    def operator(self, x: Tensor, generator: torch.Generator | None = None) -> LinearOperator:
        scanner = _scanner(tuple(x.shape[-2:]), self.views, x.device)
        return (1 / scanner.norm_bound()) * scanner


@lru_cache(maxsize=8)
def _scanner(size: tuple[int, ...], views: int, device: torch.device) -> CT:
    """Bounding the norm takes three projections and backprojections, too many to repeat for every batch."""
    with cpu_by_default():
        return CT(size, views).to(device)
