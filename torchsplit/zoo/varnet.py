"""The variational network."""

from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn

from ..iterations import Context, ForwardBackward, Safeguarded
from ..networks import Unrolled
from ..operators import LeastSquares
from .reconstruction import Reconstruction, SmallCNN, apply_cnn, checked_ndim


class VarNet(Reconstruction):
    """Gradient steps on the data term, each with a CNN's correction (Hammernik and others, MRM 2018).

    As in the later form of Sriram and others (2020), the correction is any CNN rather than a field of experts. Here it
    is the proposal of a safeguarded gradient descent. Coil maps are not learned: they belong to the operator.

    **Nothing is proved of the output**, since the trained layers are free. The certificate is about a limit that the
    output is not: past those layers the iterates converge to an image that fits the data, and usually get worse on the
    way. For a guarantee about the image shown, wrap the network in `torchsplit.imaging.Confined`.

    Args:
        channels: those of the images.
        depth: the number of layers.
        cnn: gives the correction that is added to the image, with ``channels`` channels for real
            images and twice as many for complex ones.
        tied: whether the layers share the CNN, which learns faster. The paper gives each its own.
        ndim: 2 for images, 3 for volumes.

    Example:
        >>> H = ts.imaging.MRI(ts.imaging.cartesian_mask(16))
        >>> y = H(torch.rand(2, 1, 16, 16).cfloat())
        >>> ts.zoo.VarNet(channels=1)(y, operator=H).shape
        torch.Size([2, 1, 16, 16])
    """

    def __init__(
        self, channels: int = 1, *, depth: int = 6, cnn: nn.Module | None = None, tied: bool = True, ndim: int = 2
    ) -> None:
        super().__init__()
        self.ndim = checked_ndim(ndim)
        cnn = SmallCNN(channels, channels, ndim=ndim) if cnn is None else cnn
        proposal = _Proposal([cnn, *[deepcopy(cnn) for _ in range(0 if tied else depth - 1)]], depth)
        self.channels = channels
        self.network = Unrolled(Safeguarded(ForwardBackward(step=1.0, relaxation=1.0), proposal, free=depth), depth)

    def operators(self, fit: LeastSquares) -> dict[str, Any]:
        return {"C": fit}


class _Proposal(nn.Module):
    def __init__(self, cnns: list[nn.Module], depth: int) -> None:
        super().__init__()
        self.cnns, self.steps = nn.ModuleList(cnns), nn.Parameter(torch.ones(depth))

    def forward(self, x: Tensor, context: Context) -> Tensor:
        x = x + apply_cnn(self.cnns[min(context.layer, len(self.cnns) - 1)], x)
        return x - self.steps[min(context.layer, len(self.steps) - 1)] * context.operators.C(x)
