"""MoDL."""

from typing import Any

import torch
from torch import Tensor, nn

from ..iterations import Context, ProximalPoint, Safeguarded
from ..networks import Unrolled
from ..operators import LeastSquares
from .reconstruction import Reconstruction, SmallCNN, apply_cnn, checked_ndim


class MoDL(Reconstruction):
    """Alternates a CNN with an exact step toward the data (Aggarwal, Mani and Jacob, IEEE TMI 2019).

    Here that pair is the proposal of a safeguarded proximal point method on the data term. Unlike the paper, each layer
    has its own weight for the data.

    **Nothing is proved of the output**, since the trained layers are free. The certificate is about a limit that the
    output is not: past those layers the iterates converge to an image that fits the data, and usually get worse on the
    way. For a guarantee about the image shown, wrap the network in `torchsplit.imaging.Confined`.

    Args:
        channels: those of the images.
        depth: the number of layers, which share the CNN.
        cnn: gives the correction that is added to the image, with ``channels`` channels for real
            images and twice as many for complex ones.
        ndim: 2 for images, 3 for volumes.

    Example:
        >>> H = ts.imaging.MRI(ts.imaging.cartesian_mask(16))
        >>> y = H(torch.rand(2, 1, 16, 16).cfloat())
        >>> ts.zoo.MoDL(channels=1)(y, operator=H).shape
        torch.Size([2, 1, 16, 16])
    """

    def __init__(self, channels: int = 1, *, depth: int = 5, cnn: nn.Module | None = None, ndim: int = 2) -> None:
        super().__init__()
        self.ndim = checked_ndim(ndim)
        proposal = _Proposal(SmallCNN(channels, channels, ndim=ndim) if cnn is None else cnn, depth)
        self.channels = channels
        self.network = Unrolled(Safeguarded(ProximalPoint(step=1.0, relaxation=1.0), proposal, free=depth), depth)

    def operators(self, fit: LeastSquares) -> dict[str, Any]:
        return {"A": fit}


class _Proposal(nn.Module):
    def __init__(self, cnn: nn.Module, depth: int) -> None:
        super().__init__()
        self.cnn, self.trust = cnn, nn.Parameter(torch.zeros(depth))

    def forward(self, x: Tensor, context: Context) -> Tensor:
        step = 20 * (4 * torch.tanh(2 * self.trust[min(context.layer, len(self.trust) - 1)])).exp()
        return context.operators.A.resolvent(x + apply_cnn(self.cnn, x), step.to(x.real.dtype))
