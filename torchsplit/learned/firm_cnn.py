"""A deep convolutional network that is firmly nonexpansive for any weights."""

import math
from typing import Any, Literal

import torch
from torch import Tensor, nn

from ..linear.bounds import widened
from ..linear.convolution import Convolution
from .arguments import check_counts, check_scale, checked_input
from .firm_network import Bends, FirmNetwork, angle, apart
from .orthogonal import cayley, cosine_basis


class FirmCNN(FirmNetwork):
    """The operator whose resolvent at step 1 is ``(Id + N)/2``, for a convolutional ``N`` that is 1-Lipschitz.

    ``N`` carries the signal ``x`` and feature maps ``v``, which start at zero. A layer rotates the pair ``(x, W*v)`` by
    a learned angle, and then bends each feature by a broken line whose slopes are sines. Its convolution ``W`` is an
    orthogonal matrix on every patch, divided by the root of the pixels in a patch. With each boundary offered, every
    pixel lies in just that many patches, so ``W*W = Id`` at every size and the rotation is an isometry. At the end
    ``v`` is dropped and ``x`` is bent. So no step lengthens a difference, and a margin covers rounding.

    At first the filters are cosines, and the angles add up to a half turn for small features and to nothing for large
    ones: it denoises before any training. The two parts of a complex input are treated apart. At other steps the
    resolvent takes an inner iteration; `PlugAndPlay` uses the same map at every step instead.

    Args:
        channels: the size of dimension 1.
        width: the number of feature maps: at least the number of values in a patch, which is the default.
        depth: the number of layers.
        kernel_size: the side of a patch, which is odd.
        ndim: the number of dimensions after the channels: 1, 2 or 3.
        boundary: what lies outside the input: its mirror images, or its periodic copies.
        scale: the typical size of the noise to remove, which sets where the lines bend at first.
        tolerance: the relative error allowed at other steps; by default, rounding error.

    Example:
        >>> J, (u, v) = ts.learned.FirmCNN(1).resolvent, torch.rand(2, 1, 1, 8, 8)
        >>> bool((J(u, 1.0) - J(v, 1.0)).norm() <= (u - v).norm())
        True
    """

    def __init__(
        self,
        channels: int,
        *,
        width: int | None = None,
        depth: int = 4,
        kernel_size: int = 5,
        ndim: int = 2,
        boundary: Literal["symmetric", "circular"] = "symmetric",
        scale: float = 0.1,
        tolerance: float | None = None,
    ) -> None:
        check_counts("FirmCNN", channels=channels, depth=depth, kernel_size=kernel_size, ndim=ndim)
        if kernel_size % 2 == 0 or ndim > 3:
            raise ValueError(f"FirmCNN needs an odd kernel_size and an ndim of 1 to 3, not {kernel_size} and {ndim}.")
        if boundary not in ("symmetric", "circular"):
            raise ValueError(f'The boundary of FirmCNN must be "symmetric" or "circular", not {boundary!r}.')
        values = channels * kernel_size**ndim
        width = values if width is None else width
        check_counts("FirmCNN", width=width)
        if width < values:
            raise ValueError(f"The width of FirmCNN must be at least the {values} values in a patch, not {width}.")
        super().__init__(depth, values, tolerance)
        self.channels, self.kernel_size, self.ndim, self.boundary = channels, kernel_size, ndim, boundary
        self.shared_filters = nn.Parameter(
            torch.cat([torch.zeros(values, values), torch.randn(width - values, values) / 4])
        )
        self.filters = nn.Parameter(torch.zeros(depth + 1, width, values))
        self.angles = nn.Parameter(torch.zeros(depth + 1))
        # Each layer takes the share sin(π/(2·depth)) of its threshold off a large feature.
        share = depth * math.sin(math.pi / (2 * depth)) * math.sqrt(kernel_size**ndim)
        threshold = 1.4 * check_scale("FirmCNN", "scale", scale) / share
        self.bends = Bends(depth, width, threshold=threshold, inner=-0.999, outer=0.999)
        self.last_bend = Bends(1, channels, threshold=5 * scale, inner=0.999, outer=0.999)
        with torch.no_grad():
            self.bends.inner[:, 0].neg_()  # Feature 0 is the mean of a patch, which is left alone.

    def _check(self, x: Tensor) -> Tensor:
        x = checked_input(x, "FirmCNN", self.filters)
        if x.ndim != self.ndim + 2 or x.shape[1] != self.channels:
            axes = ("length", "height, width", "depth, height, width")[self.ndim - 1]
            raise ValueError(f"FirmCNN needs an input of shape (batch, {self.channels}, {axes}), not {tuple(x.shape)}.")
        return x

    def _constrain(self, x: Tensor) -> tuple[Any, ...]:
        patch = [self.channels, *[self.kernel_size] * self.ndim]
        Q = cayley(widened(self.shared_filters) + widened(self.filters) / 2)
        filters = (Q @ cosine_basis(patch, Q) / self.kernel_size ** (self.ndim / 2)).to(x.dtype).unflatten(2, patch)
        convolutions = [Convolution(weight, boundary=self.boundary).prepare(x) for weight in apart(filters)]
        # The signs alternate, so the turns cancel unless the bend between two of them flips the features.
        depth = len(convolutions) - 1
        index = torch.arange(depth + 1, dtype=Q.dtype, device=Q.device)
        start = math.pi / depth * (1 - 2 * (index % 2)) * torch.where(index % depth == 0, 0.5, 1.0)
        turns = start * (1 + angle(widened(self.angles)) / 2)
        layers = tuple(zip(convolutions, apart(turns.cos().to(x.dtype)), apart(turns.sin().to(x.dtype)), strict=True))
        return layers, self.bends(x.dtype, self.ndim), self.last_bend(x.dtype, self.ndim)[0]

    def _network(self, x: Tensor, *weights: Any) -> Tensor:
        ((W, cos, sin), *layers), bends, last_bend = weights
        x, v = cos * x, W(-sin * x)
        for index, ((W, cos, sin), bend) in enumerate(zip(layers, bends, strict=True)):
            v = bend(v)
            partner = W.adjoint(v)
            if index + 1 < len(layers):
                v = v + W((cos - 1) * partner - sin * x)
            x = cos * x + sin * partner
        return last_bend(x)

    def extra_repr(self) -> str:
        depth, width = self.bends.bias.shape
        return f"{self.channels}, {width=}, {depth=}, kernel_size={self.kernel_size}, boundary={self.boundary!r}"
