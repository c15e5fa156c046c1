"""One channel of a forward model, so that a gray model can take the channels in turn."""

from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...linear.base import LinearOperator
from ...spaces import Scalar, chirp, norm


class OneChannel(LinearOperator):
    """What ``H`` does to one channel of images like ``like``. The data's channels are in equal groups, one for each."""

    def __init__(self, H: LinearOperator, like: Tensor, channel: int) -> None:
        super().__init__()
        self.whole, self.channel, self.channels = H, channel, like.shape[1]

    def own(self, t: Tensor) -> Tensor:
        """This channel's part of an image or of its data."""
        return t.chunk(self.channels, 1)[self.channel]

    def among_zeros(self, t: Tensor) -> Tensor:
        """The adjoint of `own`."""
        before, after = self.channel, self.channels - 1 - self.channel
        return pad(t, (*[0, 0] * (t.ndim - 2), before * t.shape[1], after * t.shape[1]))

    def forward(self, x: Tensor) -> Tensor:
        return self.own(self.whole(self.among_zeros(x)))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.own(self.whole.adjoint(self.among_zeros(y)))

    def norm_bound(self) -> Scalar:
        return self.whole.norm_bound()

    def prepare(self, x: Tensor) -> Self:
        return self.replace(whole=self.whole.prepare(self.among_zeros(x)))


@torch.no_grad()
def require_separate_channels(H: LinearOperator, like: Tensor) -> None:
    """Refuse a forward model whose data mix the channels."""
    for channel in range(like.shape[1]):
        part = OneChannel(H, like, channel)
        data = H(part.among_zeros(chirp(part.own(like))))
        if data.shape[1] % part.channels or (norm(data - part.among_zeros(part.own(data))) > 1e-4 * norm(data)).any():
            raise ValueError(
                f"The operator mixes the image's {part.channels} channels, so a gray model cannot take them one by "
                f"one. Give a model for {part.channels} channels."
            )
