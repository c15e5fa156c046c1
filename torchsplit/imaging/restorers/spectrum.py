"""A forward model's ``H*H`` as nearly a convolution, which makes a preconditioner."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...linear.base import LinearOperator
from ...linear.conjugate import descend
from ...spaces import per_sample, ratio


class Spectrum:
    """The frequency response of ``H*H`` to an impulse at the centre. Nothing that is proved depends on it.

    Args:
        H: a prepared forward model.
        like: an image.
        smooth: whether to smooth the response, for a map that is far from periodic.

    Attributes:
        mean: that of the response, for each sample.
        response: the response over its mean.
        roughness: the response of the squared gradient.
    """

    @torch.no_grad()
    def __init__(self, H: LinearOperator, like: Tensor, smooth: bool) -> None:
        height, width = like.shape[2:]
        impulse = torch.zeros_like(like)
        impulse[..., height // 2, width // 2] = 1
        down, across = (torch.fft.fftfreq(n, dtype=like.real.dtype, device=like.device) for n in (height, width))
        spread = torch.fft.ifftshift(H.normal(impulse), (2, 3))
        if smooth:
            spread = spread * (1 - 2 * down.abs())[:, None] * (1 - 2 * across.abs())
        response = torch.fft.fft2(spread).real.clamp_min(0)
        self.mean = response.mean((1, 2, 3))
        self.response = ratio(response, per_sample(self.mean, response))  # type: ignore[arg-type]
        self.roughness = 4 * ((torch.pi * down).sin().square()[:, None] + (torch.pi * across).sin().square())


def filtered(x: Tensor, response: Tensor) -> Tensor:
    """``x`` under a real, even frequency response."""
    if x.is_complex():
        return torch.fft.ifft2(torch.fft.fft2(x) * response)
    return torch.fft.irfft2(torch.fft.rfft2(x) * response[..., : x.shape[3] // 2 + 1], x.shape[2:])


@torch.no_grad()
def solve_near(apply: Callable[[Tensor], Tensor], b: Tensor, response: Tensor, count: int, reduction: float) -> Tensor:
    """Conjugate gradients on ``apply(x) = b``, preconditioned by the frequency response that ``apply`` nearly has."""
    root = response.rsqrt()
    found = descend(lambda v: filtered(apply(filtered(v, root)), root), filtered(b, root), count, reduction)
    return filtered(found.solution, root)
