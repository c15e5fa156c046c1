"""What the imaging networks share: their call, their units, and a small CNN."""

from typing import Any

import torch
from torch import Tensor, nn

from ..checks import require_size
from ..component import call_user
from ..linear.base import Identity, LinearOperator
from ..operators.closed_forms.least_squares import LeastSquares
from ..precision import full_precision
from ..spaces import as_scalar, norm, ratio, scale


class Reconstruction(nn.Module):
    """A network from data ``y = Hx + noise`` to images. It works in the units where ``‖H‖`` and the image are near 1.

    Attributes:
        channels: those of the images.
        ndim: 2 for images, 3 for volumes.
        network: the splitting network.
    """

    channels: int
    ndim = 2
    network: Any

    def forward(self, y: Tensor, operator: LinearOperator | None = None, **options: Any) -> Tensor:
        """Images like ``operator.adjoint(y)``, real or complex, in the units of ``y``.

        Args:
            y: the data.
            operator: the forward model ``H``; the identity if omitted.
            **options: for the splitting network's call, such as a greater ``depth``.
        """
        H = Identity() if operator is None else operator
        with full_precision(y.device):
            back = H.adjoint(y)
            if back.ndim != 2 + self.ndim or back.shape[1] != self.channels:
                kind, depth = ("images", "") if self.ndim == 2 else ("volumes", "depth, ")
                hint = " For volumes, build it with ndim=3." if self.ndim == 2 and back.ndim == 5 else ""
                raise ValueError(
                    f"{type(self).__name__} restores {kind} of shape (batch, {self.channels}, {depth}height, width), "
                    f"but the data give {tuple(back.shape)}.{hint}"
                )
            H = H.prepare(back)
            weight = ratio(1.0, as_scalar(H.norm_bound() ** 2, back))
            peak = back.detach().abs().flatten(1).amax(1)  # Squares may underflow.
            unit = weight * peak * norm(scale(ratio(1.0, peak), back)) / back[0].numel() ** 0.5
            x0, y = scale(ratio(weight, unit), back), scale(ratio(1.0, unit), y)
        return scale(unit, self.network(x0, **self.operators(LeastSquares(H, y, weight=weight)), **options))

    def operators(self, fit: LeastSquares) -> dict[str, Any]:
        """The roles that the data term takes in the call."""
        raise NotImplementedError(f"{type(self).__name__} does not define operators().")


def checked_ndim(ndim: int) -> int:
    """Refuse any but images and volumes."""
    require_size("ndim", ndim, 2, 3)
    return ndim


class SmallCNN(nn.Sequential):
    """A few dilated convolutions on the real and imaginary parts of some images. It starts at zero."""

    def __init__(self, inputs: int, outputs: int, width: int = 32, depth: int = 5, *, ndim: int = 2) -> None:
        convolution = nn.Conv2d if ndim == 2 else nn.Conv3d
        sizes = [2 * inputs, *[width] * (depth - 1), 2 * outputs]
        layers: list[Any] = []
        for n in range(depth):
            reach = 1 + min(n, depth - 1 - n)
            layers += [convolution(sizes[n], sizes[n + 1], 3, padding=reach, dilation=reach), nn.ReLU()]
        for weight in layers[-2].parameters():
            nn.init.zeros_(weight)
        super().__init__(*layers[:-1])


def apply_cnn(cnn: nn.Module, *images: Tensor) -> Tensor:
    """A CNN on images side by side. A complex one is given as its real channels and then its imaginary ones."""
    x = torch.cat(images, 1)
    if not (x.is_complex() or isinstance(cnn, SmallCNN)):
        return call_user(cnn, x)
    parts = torch.cat([x.real, x.imag if x.is_complex() else torch.zeros_like(x)], 1)
    layout = torch.channels_last if x.ndim == 4 else torch.channels_last_3d
    real, imaginary = call_user(cnn, parts.contiguous(memory_format=layout)).chunk(2, 1)
    return torch.complex(real, imaginary) if x.is_complex() else real
