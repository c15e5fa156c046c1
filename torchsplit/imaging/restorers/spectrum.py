"""A forward model's ``H*H`` as nearly a convolution, which makes a preconditioner."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ...linear.base import LinearOperator
from ...linear.filtering import multiply_spectrum
from ...spaces import per_sample, ratio
from .impulse import point_spread
from .stages import cut_short


class Spectrum:
    """The frequency response of ``H*H`` to an impulse. Nothing that is proved depends on it.

    Args:
        H: a prepared forward model.
        like: an image or a volume.
        smooth: whether to smooth the response, for a map that is far from periodic.

    Attributes:
        mean: that of the response, for each sample.
        response: the response over its mean.
        roughness: the response of the squared gradient.
    """

    def __init__(self, H: LinearOperator, like: Tensor, smooth: bool) -> None:
        sizes, axes = like.shape[2:], tuple(range(2, like.ndim))
        lines = [torch.fft.fftfreq(n, dtype=like.real.dtype, device=like.device) for n in sizes]
        frequencies = torch.stack(torch.meshgrid(*lines, indexing="ij"))
        spread = point_spread(H, like)
        if smooth:
            spread = spread * (1 - 2 * frequencies.abs()).prod(0)
        response = torch.fft.fftn(spread, dim=axes).real.clamp_min(0)
        self.mean = response.flatten(1).mean(1)
        self.response = ratio(response, per_sample(self.mean, response))  # type: ignore[arg-type]
        self.roughness = 4 * (torch.pi * frequencies).sin().square().sum(0)


def filtered(x: Tensor, response: Tensor) -> Tensor:
    """``x`` under a real, even frequency response."""
    return multiply_spectrum(x, response if x.is_complex() else response[..., : x.shape[-1] // 2 + 1], x.shape[2:])


def solve_near(apply: Callable[[Tensor], Tensor], b: Tensor, response: Tensor, count: int, reduction: float) -> Tensor:
    """Conjugate gradients on ``apply(x) = b``, preconditioned by the frequency response that ``apply`` nearly has."""
    root, axes = response.rsqrt(), tuple(range(2, b.ndim))
    if b.is_complex():  # The same steps on the spectrum take half the transforms.
        root = root.to(b.dtype)  # Or each product would convert it.
        there, back = (partial(transform, dim=axes, norm="ortho") for transform in (torch.fft.fftn, torch.fft.ifftn))
        return back(root * cut_short(lambda v: root * there(apply(back(root * v))), root * there(b), count, reduction))
    found = cut_short(lambda v: filtered(apply(filtered(v, root)), root), filtered(b, root), count, reduction)
    return filtered(found, root)
