"""The guided equilibrium restorer."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..iterations.forward_backward import ForwardBackward
from ..networks.equilibrium import Equilibrium
from ..operators.base import MonotoneOperator
from .guided import GuidedRestorer


class AdaptiveRestorer(GuidedRestorer):
    """The solution of a convex problem whose local weights a U-Net sets, with implicit gradients.

    The arguments are those of `FastRestorer`, without the depth.
    """

    guarantee = (
        "Each of its few stages converges; as a denoiser it is firmly nonexpansive in y for a fixed guide, "
        "but not end to end."
    )

    def __init__(
        self,
        channels: int = 1,
        *,
        filters: int = 32,
        kernel_size: int = 5,
        max_gain: float = 64.0,
        widths: Sequence[int] = (32, 64, 96),
        blocks: Sequence[int] = (1, 1, 1),
    ) -> None:
        super().__init__(channels, filters, kernel_size, max_gain, widths, blocks)
        self.network = Equilibrium(ForwardBackward(relaxation=1.0), tol=1e-5, max_iter=1000, backward_tol=1e-2)
