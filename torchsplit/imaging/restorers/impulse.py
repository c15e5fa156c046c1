"""A forward model's response to a point, at a place that the model sees."""

import torch
from torch import Tensor

from ...linear.base import LinearOperator
from ...spaces import chirp

FAINT = 0.1
"""The centre counts as unseen if its gain is below this share of a well-seen point's."""


def point_spread(H: LinearOperator, like: Tensor) -> Tensor:
    """``H*H`` of an impulse in images or volumes ``like``, rolled so that the impulse lies at index 0.

    The impulse is at the centre, unless ``H`` hardly sees that. Coil maps, for one, are zero between two legs.
    """
    shape, axes = like.shape[2:], tuple(range(2, like.ndim))
    gain = H.normal(chirp(like)).detach().abs().sum(1, keepdim=True)
    spectrum = torch.fft.fftn(gain, dim=axes)
    for axis, n in zip(axes, shape, strict=True):
        waves = n * torch.fft.fftfreq(n, dtype=gain.dtype, device=gain.device)
        spectrum = spectrum * (-((waves / 4) ** 2)).exp().view(-1, *[1] * (like.ndim - 1 - axis))
    # A point that is seen itself, deep inside a region that is seen.
    score = gain.log() + 8 * torch.fft.ifftn(spectrum, dim=axes).abs().log()
    best = score.flatten(1).argmax(1)
    place: list[Tensor] = []
    for n in reversed(shape):
        best, place = best // n, [best % n, *place]
    inside, central = _response(H, like, place), _response(H, like, [0 * best + n // 2 for n in shape])
    own, reference = (spread.flatten(2)[..., 0].abs().sum(1) for spread in (central, inside))
    return torch.where((own >= FAINT * reference).view(-1, *[1] * (like.ndim - 1)), central, inside)


def _response(H: LinearOperator, like: Tensor, place: list[Tensor]) -> Tensor:
    """The response to an impulse at each sample's place, given axis by axis."""
    shape = like.shape[2:]
    index = torch.zeros_like(place[0])[:, None]
    for start, n in zip(place, shape, strict=True):
        index = (n * index[:, :, None] + ((start[:, None] + torch.arange(n, device=like.device)) % n)[:, None]).flatten(
            1
        )
    index = index[:, None].expand(-1, like.shape[1], -1)
    impulse = torch.zeros_like(like).flatten(2).scatter(2, index[..., :1], 1).view(like.shape)
    return H.normal(impulse).flatten(2).gather(2, index).view(like.shape)
