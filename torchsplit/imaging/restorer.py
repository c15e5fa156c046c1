"""The contract of an image restorer."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from ..checks import is_concrete, require, require_finite, show
from ..linear.base import LinearOperator
from ..spaces import Scalar, as_scalar


class Restorer(nn.Module):
    """Estimates an image ``x`` from ``y = Hx + noise`` by a splitting network with a learned monotone prior.

    A subclass gives `problem`, and sets the attributes.

    Attributes:
        channels: The number of channels of the images that it restores.
        sigma_range: The noise levels that it is trained for, on the scale where images lie in [0, 1].
        guarantee: What holds for every value of the weights, in one sentence.
        architecture: The constructor's keywords, ready for JSON.
    """

    channels: int
    sigma_range: tuple[float, float] = (1 / 255, 50 / 255)
    guarantee: str
    architecture: dict[str, Any]

    def problem(
        self,
        y: Tensor,
        sigma: Scalar,
        operator: LinearOperator | None = None,
        *,
        strength: Scalar = 1.0,
        guide: Tensor | None = None,
    ) -> tuple[Any, Tensor, dict[str, Any]]:
        """The last stage as ``(network, x0, operators)``: the restored image is ``network(x0, **operators)``."""
        raise NotImplementedError(f"{type(self).__name__} does not define problem().")

    def forward(
        self,
        y: Tensor,
        sigma: Scalar,
        operator: LinearOperator | None = None,
        *,
        strength: Scalar = 1.0,
        guide: Tensor | None = None,
    ) -> Tensor:
        """Restore a batch of images.

        Args:
            y: The data; without an operator, images of shape ``(batch, channels, height, width)`` in [0, 1].
            sigma: The standard deviation of the noise in ``y``: a number, or one for each sample.
            operator: The forward model ``H``; the identity if omitted.
            strength: Above 1 smooths more, below 1 less.
            guide: The image from which a guided model sets its local weights. It makes its own if omitted.

        Returns:
            Images with the shape of ``operator.adjoint(y)``, not clipped.
        """
        network, x0, operators = self.problem(y, sigma, operator, strength=strength, guide=guide)
        return network(x0, **operators)

    def solve(
        self,
        y: Tensor,
        sigma: Scalar,
        operator: LinearOperator | None = None,
        *,
        strength: Scalar = 1.0,
        guide: Tensor | None = None,
        tol: float = 1e-5,
        max_iter: int = 2000,
    ) -> Any:
        """Run the last stage to its fixed point, and return what `torchsplit.solve` returns."""
        raise NotImplementedError
