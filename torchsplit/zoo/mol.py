"""Monotone operator learning."""

from typing import Any

import torch
from torch import nn

from ..iterations import ForwardBackward
from ..learned import Ridge
from ..networks import Equilibrium
from ..operators import LeastSquares, MonotoneOperator, SquaredL2
from .reconstruction import Reconstruction, checked_ndim


class MOL(Reconstruction):
    """The equilibrium of a data term and a learned monotone operator (Pramanik, Zimmerman and Jacob, IEEE TCI 2023).

    The paper keeps a CNN's Lipschitz constant down by a penalty. Here the operator is monotone by construction, so the
    solution exists, is unique and is reached for any weights. Training takes the memory of one iteration.

    Args:
        channels: those of the images.
        prior: a cocoercive operator in place of the default `Ridge`.
        strong_monotonicity: the paper's ``m > 0``, which is added to the prior. With 0 there may be many
            solutions, or none.
        tol: that of the solve.
        ndim: 2 for images, 3 for volumes.

    Example:
        >>> H = ts.imaging.MRI(ts.imaging.cartesian_mask(16))
        >>> y = H(torch.rand(2, 1, 16, 16).cfloat())
        >>> ts.certify(ts.zoo.MOL(channels=1), y, operator=H).status
        'proved'
    """

    def __init__(
        self,
        channels: int = 1,
        *,
        prior: MonotoneOperator | None = None,
        strong_monotonicity: float = 1e-3,
        tol: float = 1e-3,
        ndim: int = 2,
    ) -> None:
        super().__init__()
        self.ndim = checked_ndim(ndim)
        prior = Ridge(channels, filters=16, ndim=ndim, max_gain=2.0) if prior is None else prior
        layer = ForwardBackward(C=prior + SquaredL2(strong_monotonicity))
        self.channels, self.trust = channels, nn.Parameter(torch.zeros(()))
        self.network = Equilibrium(layer, tol, 2000, gradient="truncated", backward_max_iter=20)

    def operators(self, fit: LeastSquares) -> dict[str, Any]:
        return {"A": 20 * (4 * self.trust.tanh()).exp() * fit}
