"""The learned primal-dual network."""

from typing import Any

import torch
from torch import nn

from ..iterations import ChambollePock, Context, Safeguarded
from ..networks import Unrolled
from ..operators import LeastSquares, SquaredL2
from ..spaces import Vector, scale
from .reconstruction import Reconstruction, SmallCNN, apply_cnn, checked_ndim


class LearnedPrimalDual(Reconstruction):
    """A primal-dual method with a CNN in the data's space and one in the image's (Adler and Öktem, IEEE TMI 2018).

    Here the two are the proposal of a safeguarded `ChambollePock` for least squares. Unlike the paper, the layers share
    their CNNs and keep one primal and one dual variable, so that the state is a point of the method's space.

    **Nothing is proved of the output**, since the trained layers are free. The certificate is about a limit that the
    output is not: past those layers the iterates converge to an image that fits the data, and usually get worse on the
    way. For a guarantee about the image shown, wrap the network in `torchsplit.imaging.Confined`.

    Args:
        channels: those of the images.
        depth: the number of layers.
        cnn: gives the image's correction from the image and the back-projected dual variable, side by side. For
            complex images, its inputs and outputs are their real channels and then their imaginary ones.
        ndim: 2 for images, 3 for volumes.

    Example:
        >>> H = ts.imaging.MRI(ts.imaging.cartesian_mask(16))
        >>> y = H(torch.rand(2, 1, 16, 16).cfloat())
        >>> ts.zoo.LearnedPrimalDual(channels=1)(y, operator=H).shape
        torch.Size([2, 1, 16, 16])
    """

    def __init__(self, channels: int = 1, *, depth: int = 6, cnn: nn.Module | None = None, ndim: int = 2) -> None:
        super().__init__()
        self.ndim = checked_ndim(ndim)
        proposal = _Proposal(SmallCNN(2 * channels, channels, ndim=ndim) if cnn is None else cnn, depth, ndim)
        method = ChambollePock(step=1.0, dual_step=0.99, relaxation=1.0)
        self.channels, self.network = channels, Unrolled(Safeguarded(method, proposal, free=depth), depth)

    def operators(self, fit: LeastSquares) -> dict[str, Any]:
        unit = fit.weight.sqrt()
        return {"B": SquaredL2(center=scale(unit, fit.y)), "L": unit * fit.H}


class _Proposal(nn.Module):
    def __init__(self, cnn: nn.Module, depth: int, ndim: int) -> None:
        super().__init__()
        self.primal, self.dual = cnn, SmallCNN(2, 1, width=8, depth=2, ndim=ndim)
        self.steps = nn.Parameter(torch.ones(depth))

    def forward(self, z: Vector, context: Context) -> Vector:
        (x, h), L, B = z, context.operators.L, context.operators.B
        misfit = B(L(x))
        # Each coil or channel of the data is one picture for the dual CNN.
        size = (1, 1, *h.shape[1:])[2 - x.ndim :]
        pictures = [t.reshape(-1, 1, *size) for t in (h, misfit)]
        h = misfit + apply_cnn(self.dual, *pictures).reshape(h.shape)
        x = x + apply_cnn(self.primal, x, L.adjoint(h))
        return [x - self.steps[min(context.layer, len(self.steps) - 1)] * L.adjoint(B(L(x))), h]
