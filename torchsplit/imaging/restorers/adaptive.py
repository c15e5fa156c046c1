"""The guided equilibrium restorer."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .base import Stage
from .guided import GuidedRestorer
from .objective import equilibrium, for_training


class AdaptiveRestorer(GuidedRestorer):
    """The solution of a convex problem whose local weights a U-Net sets, with implicit gradients.

    The arguments are those of `FastRestorer`, without the depth. In training mode the tolerances are looser.
    """

    guarantee = (
        "Its last stage converges, and as a denoiser it is firmly nonexpansive in y for a fixed guide; "
        "the guide depends on y, so no bound on the whole model's gain is proved."
    )

    boost = 2.5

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
        self.network = equilibrium()

    def _denoising(self, operators: dict[str, Any], y: Tensor) -> Stage:
        return self._finishing(operators, y)

    def _finishing(self, operators: dict[str, Any], x: Tensor) -> Stage:
        return for_training(self.network, 2e-4) if self.training else self.network, x, operators
