"""ADMM-Net."""

from typing import Any

import torch
from torch import nn

from ..iterations import DouglasRachford
from ..learned import Spline
from ..learned.orthogonal import cosine_basis
from ..linear import Convolution
from ..networks import Unrolled
from ..operators import LeastSquares, ResolventCocomposition
from .reconstruction import Reconstruction, checked_ndim


class ADMMNet(Reconstruction):
    """Unrolled ADMM with learned filters and piecewise-linear shrinkage (Yang, Sun, Li and Xu, NeurIPS 2016).

    Here ADMM is `DouglasRachford`, and the shrinkage of the filter responses is a firmly nonexpansive map for any
    weights, so every layer is a step of a convergent method. Unlike the paper, the filters act inside that map, which
    leaves a data step that suits any operator, and the layers share them. It has no free CNN. The output is that of a
    few layers, not their limit; `torchsplit.certify` says what is proved of it.

    Args:
        channels: those of the images.
        depth: the number of layers.
        kernel_size: the side of the filters, which start as the cosine basis.
        ndim: 2 for images, 3 for volumes.

    Example:
        >>> H = ts.imaging.MRI(ts.imaging.cartesian_mask(16))
        >>> y = H(torch.rand(2, 1, 16, 16).cfloat())
        >>> ts.zoo.ADMMNet(channels=1)(y, operator=H).shape
        torch.Size([2, 1, 16, 16])
    """

    def __init__(self, channels: int = 1, *, depth: int = 10, kernel_size: int = 3, ndim: int = 2) -> None:
        super().__init__()
        self.ndim = checked_ndim(ndim)
        patch = [channels, *[kernel_size] * ndim]
        basis = cosine_basis(patch, torch.empty(0))[1:].unflatten(1, patch) / kernel_size ** (ndim / 2)
        shrinkage = Spline(len(basis), pieces=16, span=0.1)
        prior = ResolventCocomposition(shrinkage, Convolution(nn.Parameter(basis), boundary="circular"))
        self.channels, self.network = channels, Unrolled(DouglasRachford(A=prior, step=1.0), depth)
        self.trust = nn.Parameter(torch.zeros(()))

    def operators(self, fit: LeastSquares) -> dict[str, Any]:
        return {"B": 20 * (4 * self.trust.tanh()).exp() * fit}
