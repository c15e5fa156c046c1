"""Learned iterative shrinkage."""

from typing import Any

import torch
from torch import Tensor, nn

from ..iterations import Context, ForwardBackward, Safeguarded
from ..linear import Matrix
from ..networks import Unrolled
from ..operators import L1, LeastSquares
from ..spaces import ratio


class LISTA(nn.Module):
    """Recovers a sparse ``x`` from ``y = Mx`` in a few layers (Gregor and LeCun, ICML 2010).

    As in HyperLISTA (Chen, Liu, Wang and Yin, 2021), no matrix is learned: each layer has a step along the
    pseudo-inverse, a momentum, and a threshold that follows the residual. The shrinkage is the garrote, which leaves
    large entries nearly unbiased. That is the proposal of a safeguarded `ForwardBackward` for the lasso. The trained
    layers are free, so nothing is proved of their output: only that past them the iterates converge to the lasso's
    solution.

    Args:
        M: the matrix, of shape ``(m, n)``.
        depth: the number of layers.
        weight: that of the lasso's ℓ1 norm, as a share of the least that gives ``x = 0``.

    Example:
        >>> M, x = torch.randn(40, 60), torch.eye(60)[:2]
        >>> ts.zoo.LISTA(M)(x @ M.T).argmax(1)
        tensor([0, 1])
    """

    def __init__(self, M: Tensor, depth: int = 16, *, weight: float = 1e-4) -> None:
        super().__init__()
        self.H, self.weight = Matrix(M), weight
        if self.H.M.ndim != 2:
            raise ValueError(f"LISTA takes one matrix of shape (m, n), not {tuple(self.H.M.shape)}.")
        layer = Safeguarded(ForwardBackward(relaxation=1.0), _Proposal(self.H.M.detach(), depth), free=depth)
        layer.iteration.requires_grad_(False)  # Its step acts only past the trained layers.
        self.network = Unrolled(layer, depth)

    def forward(self, y: Tensor, depth: int | None = None) -> Tensor:
        """``(batch, n)`` from ``(batch, m)``, in any units."""
        back = self.H.adjoint(y)
        penalty = L1(self.weight * back.detach().abs().flatten(1).amax(1).view(-1, *[1] * (back.ndim - 1)))
        return self.network(torch.zeros_like(back), depth=depth, A=penalty, C=LeastSquares(self.H, y))


class _Proposal(nn.Module):
    def __init__(self, M: Tensor, depth: int) -> None:
        super().__init__()
        inverse = torch.linalg.pinv(M, rtol=1e-4)
        # With a unit diagonal in the product, one step is right on average.
        self.inverse = Matrix(inverse / (inverse * M.T).sum(1, keepdim=True).real.clamp_min(1e-6))
        self.raw = nn.Parameter(torch.zeros(depth, 3))

    def forward(self, x: Tensor, context: Context) -> Tensor:
        step, momentum, threshold = 2 * self.raw[min(context.layer, len(self.raw) - 1)]
        fit: Any = context.operators.C
        correction = self.inverse(fit.y - fit.H(x))
        v = x + 0.8 * step.exp() * correction + momentum * (x - context.previous)
        level = 1.5 * threshold.exp() * correction.abs().square().mean(-1, keepdim=True)
        power = v.abs().square()
        return v * ratio((power - level).relu(), power)
