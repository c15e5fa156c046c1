"""The guided equilibrium restorer."""

from collections.abc import Sequence

from torch import Tensor

from ...precision import full_precision
from ...spaces import add_scaled
from .base import Stage
from .guided import GuidedRestorer
from .objective import Objective, equilibrium, improve, rough


class AdaptiveRestorer(GuidedRestorer):
    """The solution of a convex problem whose local weights a U-Net sets, with implicit gradients.

    The arguments are those of `FastRestorer`, without the depth. In training mode the tolerances are looser.
    """

    guarantee = (
        "Each of its few stages converges; as a denoiser it is firmly nonexpansive in y for a fixed guide, "
        "but not end to end."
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

    def _denoising(self, C: Objective, y: Tensor) -> Stage:
        # The problem is linear, so conjugate gradients bring the start most of the way.
        with full_precision(y.device):
            tol = 5e-3 if self.training else 5e-4
            x = improve(lambda x: add_scaled(x, C.weight, C.prior(x)), y, y, tol=tol, max_iter=100)
        return self._finishing(C, x)

    def _finishing(self, C: Objective, x: Tensor) -> Stage:
        return rough(self.network, 2e-4) if self.training else self.network, x, {"C": C}
