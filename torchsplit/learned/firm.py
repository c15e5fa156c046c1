"""Deep networks that are firmly nonexpansive for any weights."""

import math
from typing import Any, Literal, NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..linear.bounds import margin
from ..linear.convolution import Convolution
from ..operators.iterated import OneStep, check_tolerance
from ..precision import full_precision
from ..spaces import Scalar, real_dtype
from .arguments import bounded, check_counts, check_scale, checked_input
from .orthogonal import cayley, cosine_basis


class _Layer(NamedTuple):
    """``h ↦ h + back·clip(ahead·h + bias)``, with the clip to [−1, 1]."""

    ahead: Tensor
    bias: Tensor
    back: Tensor


class _FirmNetwork(OneStep):
    """``N = Id + W*(M − Id)W`` with ``‖W‖ ≤ 1``, where ``M`` is a chain of layers ``Id − 2U*σU``."""

    _layers: tuple[_Layer, ...] = ()
    _frame: Any
    _shrink: Tensor

    def __init__(self, inputs: int, width: int, depth: int, threshold: float, tolerance: float | None) -> None:
        super().__init__()
        self.threshold, self.tolerance = threshold, check_tolerance(tolerance)
        self.frame = nn.Parameter(torch.zeros(width, inputs))
        self.rotations = nn.Parameter(torch.randn(depth, width, width) / 2)
        self.thresholds = nn.Parameter(torch.zeros(depth, width))
        self.biases = nn.Parameter(torch.zeros(depth, width))
        self.gains = nn.Parameter(torch.zeros(depth, width))

    def _check(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _make_frame(self, Q: Tensor, x: Tensor) -> Any:
        """``W``, from a matrix of norm 1."""
        raise NotImplementedError

    def _change(self, x: Tensor) -> Tensor:
        """``W*(M − Id)Wx``."""
        raise NotImplementedError

    def _for(self, x: Tensor) -> Self:
        return self if self._layers and self._shrink.dtype == real_dtype(x) else self.prepare(x)

    def prepare(self, x: Tensor) -> Self:
        x = self._check(x).real
        with full_precision(x.device):
            U = cayley(self.rotations)
            # σ(t) = gain·threshold·clip(t/threshold + bias), with slopes in [0, 1]. It is folded into the matrices.
            threshold = self.threshold * bounded(2 * self.thresholds.to(U.dtype), 6.0).exp()[..., None]
            gain = (1 + torch.sin(2 * self.gains.to(U.dtype).nan_to_num().clamp(-1e6, 1e6)))[..., None] / 2
            bias = bounded(2 * self.biases.to(U.dtype), 100.0)
            parts = [t.to(x.dtype).unbind() for t in (U / threshold, bias, (-2 * gain * threshold * U).mT)]
            frame = self._make_frame(cayley(self.frame), x)
        # Rounding a matrix moves its norm by at most ε√width/2, and each layer holds two, doubled.
        depth, width = self.gains.shape
        slack = (depth + 1) * math.sqrt(width) * margin(x.dtype, x.device) / 2
        layers = tuple(_Layer(*layer) for layer in zip(*parts, strict=True))
        return self.replace(_layers=layers, _frame=(frame,), _shrink=x.new_full((), 1 - slack))

    def reflect(self, x: Tensor) -> Tensor:
        x = self._check(x)
        op = self._for(x)
        if x.is_complex():
            return torch.complex(op.reflect(x.real), op.reflect(x.imag))
        with full_precision(x.device):
            return op._shrink * (x + op._change(x))

    def resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        x = self._check(x)
        return OneStep.resolvent(self._for(x), x, gamma)


class FirmMLP(_FirmNetwork):
    """The operator whose resolvent at step 1 is ``(Id + N)/2``, for a deep network ``N`` that is 1-Lipschitz.

    Each layer is ``Id − 2U*σU``, with ``U`` orthogonal by a Cayley transform and σ a learned clip whose slopes lie in
    [0, 1]. So ``U*σU`` is firmly nonexpansive and the layer is nonexpansive, as is their chain ``M``. By the same
    argument, so is ``N = Id + W*(M − Id)W``, where ``W`` lifts the input to ``width`` features and ``‖W‖ = 1``. No norm
    is estimated, and a margin covers the rounding of the matrices.

    It acts along the last dimension, and on the two parts of a complex input apart. At other steps the resolvent takes
    an inner iteration; `PlugAndPlay` uses the same map at every step instead.

    Args:
        features: the size of the last dimension.
        width: the number of hidden features; by default twice ``features``, and at least 32.
        depth: the number of layers.
        scale: the typical size of an entry of the input, which sets where the clips start.
        tolerance: the relative error allowed at other steps; by default, rounding error.
    """

    def __init__(
        self,
        features: int,
        *,
        width: int | None = None,
        depth: int = 6,
        scale: float = 1.0,
        tolerance: float | None = None,
    ) -> None:
        check_counts("FirmMLP", features=features, width=1 if width is None else width, depth=depth)
        width = max(32, 2 * features) if width is None else width
        threshold = check_scale("FirmMLP", "scale", scale) * math.sqrt(min(1, features / width))
        super().__init__(features, width, depth, threshold, tolerance)
        self.features = features
        nn.init.normal_(self.frame, std=0.5)
        nn.init.normal_(self.biases, std=0.5)
        nn.init.constant_(self.gains, -0.4)

    def _check(self, x: Tensor) -> Tensor:
        x = checked_input(x, "FirmMLP", self.frame)
        if x.ndim < 2 or x.shape[-1] != self.features:
            raise ValueError(f"FirmMLP needs an input of shape (batch, ..., {self.features}), not {tuple(x.shape)}.")
        return x

    def _make_frame(self, Q: Tensor, x: Tensor) -> Tensor:
        return Q.to(x.dtype)

    def _change(self, x: Tensor) -> Tensor:
        (W,) = self._frame
        h = lifted = F.linear(x, W)
        for layer in self._layers:
            h = h + F.linear(F.hardtanh(F.linear(h, layer.ahead, layer.bias)), layer.back)
        return (h - lifted) @ W

    def extra_repr(self) -> str:
        return f"{self.features}, width={self.gains.shape[1]}, depth={self.gains.shape[0]}"


class FirmCNN(_FirmNetwork):
    """`FirmMLP` for signals, images and volumes of any size: ``(Id + N)/2`` with ``N`` convolutional and 1-Lipschitz.

    ``W`` applies a matrix of norm 1 to every patch, and divides by the root of the number of pixels in a patch. With
    each boundary offered, no pixel lies in more patches than that, so ``‖W‖ ≤ 1`` at every size. After the first
    layer, ``U`` shifts groups of features in different directions, which lengthens no vector, before its orthogonal
    matrix. The rest of the argument is `FirmMLP`'s. It starts near soft thresholding of the patches' cosine transforms.

    Args:
        channels: the size of dimension 1.
        width: the number of hidden features; by default the number of values in a patch, kept between 32 and 128.
        depth: the number of layers.
        kernel_size: the side of a patch, which is odd.
        ndim: the number of dimensions after the channels: 1, 2 or 3.
        boundary: what lies outside the input: its mirror images, zeros, or its periodic copies.
        scale: the typical size of the noise to remove, which sets where the clips start.
        tolerance: the relative error allowed at steps other than 1; by default, rounding error.
    """

    def __init__(
        self,
        channels: int,
        *,
        width: int | None = None,
        depth: int = 3,
        kernel_size: int = 5,
        ndim: int = 2,
        boundary: Literal["symmetric", "zeros", "circular"] = "symmetric",
        scale: float = 0.05,
        tolerance: float | None = None,
    ) -> None:
        check_counts("FirmCNN", channels=channels, depth=depth, kernel_size=kernel_size)
        if kernel_size % 2 == 0:
            raise ValueError(f"The kernel_size of FirmCNN must be odd, not {kernel_size}.")
        if ndim not in (1, 2, 3):
            raise ValueError(f"The ndim of FirmCNN must be 1, 2 or 3, not {ndim}.")
        if boundary not in ("symmetric", "zeros", "circular"):
            raise ValueError(f"The boundary of FirmCNN must be symmetric, zeros or circular, not {boundary!r}.")
        pixels = kernel_size**ndim
        width = min(max(32, channels * pixels), 128) if width is None else width
        check_counts("FirmCNN", width=width)
        threshold = check_scale("FirmCNN", "scale", scale) / math.sqrt(pixels)
        super().__init__(channels * pixels, width, depth, threshold, tolerance)
        self.channels, self.kernel_size, self.ndim, self.boundary = channels, kernel_size, ndim, boundary
        with torch.no_grad():
            self.rotations[0] = 0
            self.gains.fill_(-0.7)
            self.gains[0, 1:] = 0.6  # Feature 0 is a patch's mean, which is left alone.

    def _check(self, x: Tensor) -> Tensor:
        x = checked_input(x, "FirmCNN", self.frame)
        if x.ndim != self.ndim + 2 or x.shape[1] != self.channels:
            axes = ("length", "height, width", "depth, height, width")[self.ndim - 1]
            raise ValueError(f"FirmCNN needs an input of shape (batch, {self.channels}, {axes}), not {tuple(x.shape)}.")
        return x

    def _make_frame(self, Q: Tensor, x: Tensor) -> Convolution:
        patch = [self.channels, *[self.kernel_size] * self.ndim]
        filters = Q @ cosine_basis(patch, Q) / self.kernel_size ** (self.ndim / 2)
        return Convolution(filters.unflatten(1, patch).to(x.dtype), boundary=self.boundary).prepare(x)

    def _change(self, x: Tensor) -> Tensor:
        (W,) = self._frame
        h = lifted = W(x).contiguous()
        for index, layer in enumerate(self._layers):
            distance = index and 1 + (index - 1) % 3
            ahead, back = (matrix.expand(h.shape[0], -1, -1) for matrix in (layer.ahead, layer.back))
            clipped = F.hardtanh(torch.baddbmm(layer.bias[:, None], ahead, self._shift(h, distance).flatten(2)))
            h = h + self._shift(torch.bmm(back, clipped).view(h.shape), -distance)
        return W.adjoint(h - lifted)

    def _shift(self, h: Tensor, distance: int) -> Tensor:
        """Move a group of features each way along each axis, and leave one. The opposite distance is the adjoint."""
        size = h.shape[1] // (2 * self.ndim + 1)
        if distance == 0 or size == 0:
            return h
        still, *groups = h.split([h.shape[1] - 2 * self.ndim * size, *[size] * (2 * self.ndim)], 1)
        moved = [still]
        for index, group in enumerate(groups):
            axis, by = -1 - index // 2, distance * (-1) ** index
            if self.boundary == "circular":
                moved.append(group.roll(by, axis))
            else:
                padded = F.pad(group, [0, 0] * (index // 2) + [max(by, 0), max(-by, 0)])
                moved.append(padded.narrow(axis, max(-by, 0), group.shape[axis]))
        return torch.cat(moved, 1)

    def extra_repr(self) -> str:
        depth, width = self.gains.shape
        return f"{self.channels}, {width=}, {depth=}, kernel_size={self.kernel_size}, boundary={self.boundary!r}"
