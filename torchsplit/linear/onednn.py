"""Two sums in the form of a convolution, which oneDNN does at up to twice the rate of PyTorch's matrix product.

They are for float32 on an x86 CPU, without gradients.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..checks import is_concrete
from .inputs import is_untraced

LANES = 16
"""The output channels that a convolution makes at once. Fewer take as long."""
FEWEST_TAPS = 1000
"""With fewer in the whole bank, moving the tiles' planes costs more than the tiles save."""
SMALLEST = 2**16
"""A product of fewer numbers than this is not worth a convolution's set-up."""

_IS_FAST = torch.backends.mkldnn.is_available() and torch.backends.cpu.get_cpu_capability().startswith("AVX")


class Tiles:
    """The adjoint of a bank of filters without padding.

    The filters are cut into just enough tiles to fill the lanes. One convolution gives a plane for each tile, and the
    planes are shifted and added.
    """

    def __init__(self, weight: Tensor) -> None:
        channels, tall, wide = self.shape = weight.shape[1:]
        cuts = [(-(-tall // down), -(-wide // (LANES // channels // down))) for down in range(1, LANES // channels + 1)]
        a, b = min(cuts, key=lambda cut: cut[0] * cut[1])
        tiles = F.pad(weight, (0, -wide % b, 0, -tall % a)).unflatten(3, (-1, b)).unflatten(2, (-1, a))
        self.counts = tiles.shape[1], tiles.shape[2], tiles.shape[4]
        tiles = tiles.permute(1, 2, 4, 3, 5, 0).flip(3, 4).flatten(0, 2)
        self.tiles = tiles.clone(memory_format=torch.contiguous_format).permute(0, 3, 1, 2)
        self._room: tuple[Tensor, Tensor] | None = None

    @staticmethod
    def suit(x: Tensor, weight: Tensor) -> bool:
        """Whether they serve these filters, for images or responses like ``x``."""
        return (
            _suits(x) and x.ndim == 4 and weight.shape[1] <= 4 and weight.numel() >= FEWEST_TAPS and is_untraced(weight)
        )

    def __call__(self, u: Tensor) -> Tensor:
        (a, b), (_, down, across) = self.tiles.shape[2:], self.counts
        planes = _convolve(u, self.tiles, None, (a - 1, b - 1)).unflatten(1, self.counts)
        if self._room is None or self._room[1].shape != planes.shape:
            height, width = planes.shape[4:]
            moved = planes.new_zeros(*planes.shape[:4], height + (down - 1) * a, width + (across - 1) * b)
            *outer, by_down, by_across, row, _ = moved.stride()
            self._room = moved, moved.as_strided(planes.shape, (*outer, by_down + a * row, by_across + b, row, 1))
        moved, places = self._room
        places.copy_(planes)
        return moved.sum((2, 3))[..., : u.shape[2] + self.shape[1] - 1, : u.shape[3] + self.shape[2] - 1]


def linear(a: Tensor, b: Tensor, bias: Tensor | None = None) -> Tensor:
    """`torch.nn.functional.linear`, by oneDNN where that serves."""
    plain = _suits(a) and is_untraced(b) and (bias is None or is_untraced(bias))
    if not plain or a.numel() == 0 or a.numel() + b.numel() < SMALLEST:
        return F.linear(a, b, bias)
    image, filters = a.reshape(1, 1, -1, a.shape[-1]).permute(0, 3, 1, 2), b[:, None, None].permute(0, 3, 1, 2)
    return _convolve(image, filters, bias, (0, 0)).permute(0, 2, 3, 1).reshape(*a.shape[:-1], -1)


def _convolve(x: Tensor, weight: Tensor, bias: Tensor | None, padding: tuple[int, int]) -> Tensor:
    # Not `conv2d`, which leaves filters of one tap to the matrix product.
    return torch.mkldnn_convolution(x, weight, bias, padding, (1, 1), (1, 1), 1)


def _suits(t: Tensor) -> bool:
    plain = _IS_FAST and is_untraced(t) and t.is_cpu and t.dtype == torch.float32 and is_concrete(t)
    return plain and bool(torch.backends.mkldnn.enabled) and not torch.is_autocast_enabled("cpu")
