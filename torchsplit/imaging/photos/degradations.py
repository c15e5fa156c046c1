"""What can have happened to a photograph: the forward model of each window, and the frame that was observed."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...linear.base import LinearOperator
from ...linear.blur import Blur
from ...linear.mask import Mask
from ..forward_models.downsample import Downsample
from .tiles import Window


class Degradation:
    """Noise alone, and the base of the others. Images are ``(C, H, W)``, or a batch of them."""

    @property
    def is_identity(self) -> bool:
        """Whether there is noise alone."""
        return type(self) is Degradation

    @property
    def scale(self) -> int:
        """The restored pixels for each observed one, along a side."""
        return 1

    @property
    def margin(self) -> int:
        """How many observed pixels of context a tile needs."""
        return 32

    @property
    def taps(self) -> tuple[int, ...]:
        """The sides of the part of a volume that one observed voxel sees."""
        return 1, 1, 1

    def margins(self, axes: int) -> tuple[int, ...]:
        """The context along each axis. A volume gets less than `margin`, since its cost grows with the cube."""
        return (self.margin,) * 2 if axes == 2 else tuple(8 + side // 2 for side in self.taps)

    def operator(self, window: Window) -> LinearOperator | None:
        """The forward model of a window of the observed image; None for the identity."""
        return None

    def known(self, y: Tensor) -> Tensor | None:
        """Which pixels of ``y`` hold data; None for all."""
        return None

    def frame(self, x: Tensor) -> Tensor:
        """The part of the unknown image that the observed one shows."""
        return x

    def observe(self, clean: Tensor) -> tuple[Tensor, Tensor]:
        """The noiseless observation of a clean image, and the part of that image to score against."""
        operator = self.operator((slice(None), slice(None)))
        return clean if operator is None else operator.to(clean.device)(clean[None])[0], self.frame(clean)

    def preview(self, y: Tensor) -> Tensor:
        """The observation at the size of the result."""
        return y


@dataclass(frozen=True)
class Blurred(Degradation):
    """Convolution with a 2-D or 3-D kernel. The scene goes on past the border, so the unknown image is larger."""

    kernel: Tensor

    @property
    def margin(self) -> int:
        return 32 + 2 * max(self.kernel.shape)

    @property
    def taps(self) -> tuple[int, ...]:
        return tuple(self.kernel.shape)

    def operator(self, window: Window) -> LinearOperator:
        return Blur(self.kernel, "valid", ndim=self.kernel.ndim)

    def known(self, y: Tensor) -> None:
        used = self.kernel.abs() > 1e-3 * self.kernel.abs().max()
        height, width = (int(axis.max() - axis.min()) + 1 for axis in used.nonzero().T[-2:])
        if height > max(y.shape[-2], 3) or width > max(y.shape[-1], 3):
            raise ValueError(f"the kernel, {width}×{height}, is larger than the image, {y.shape[-1]}×{y.shape[-2]}")

    def frame(self, x: Tensor) -> Tensor:
        sides = zip(self.kernel.shape, x.shape[-self.kernel.ndim :], strict=True)
        for axis, (taps, side) in enumerate(sides, -self.kernel.ndim):
            x = x.narrow(axis, (taps - 1) // 2, side - taps + 1)
        return x


@dataclass(frozen=True)
class Masked(Degradation):
    """Missing pixels: ``mask`` is ``(H, W)``, and true where a pixel is known."""

    mask: Tensor

    @property
    def margin(self) -> int:
        """Enough to see across the largest hole, up to 256 pixels more."""
        holes = ~self.mask
        holes = torch.nn.functional.pad(holes, (0, -holes.shape[1] % 8, 0, -holes.shape[0] % 8), value=True)
        holes = holes.unflatten(1, (-1, 8)).unflatten(0, (-1, 8)).all(3).all(1)[None].float()
        reach = 0
        while holes.any() and reach < 256:
            holes, reach = -torch.nn.functional.max_pool2d(-holes, 3, 1, 1), reach + 16
        return 32 + reach

    def operator(self, window: Window) -> LinearOperator:
        return Mask(self.mask[window])

    def known(self, y: Tensor) -> Tensor:
        if self.mask.shape != y.shape[-2:]:
            (height, width), (rows, columns) = self.mask.shape, y.shape[-2:]
            raise ValueError(f"the mask is {width}×{height} pixels, but the image is {columns}×{rows}")
        return self.mask

    def observe(self, clean: Tensor) -> tuple[Tensor, Tensor]:
        return clean * self.known(clean), clean


@dataclass(frozen=True)
class Reduced(Degradation):
    """Antialiased downsampling by a whole factor."""

    factor: int

    @property
    def scale(self) -> int:
        return self.factor

    @property
    def margin(self) -> int:
        return math.ceil(32 / self.factor) + 8

    def operator(self, window: Window) -> LinearOperator:
        return Downsample(self.factor)

    def observe(self, clean: Tensor) -> tuple[Tensor, Tensor]:
        height, width = (side - side % self.factor for side in clean.shape[-2:])
        if not height * width:
            raise ValueError(f"the image is too small to reduce by a factor of {self.factor}")
        return super().observe(clean[..., :height, :width])

    def preview(self, y: Tensor) -> Tensor:
        return torch.nn.functional.interpolate(y[None], scale_factor=self.factor, mode="bicubic")[0]
