"""The unrolled restorer."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ...checks import require_size
from ...iterations.methods.forward_backward import ForwardBackward
from ...iterations.wrappers.inertial import Inertial
from ...networks.equilibrium import Equilibrium
from ...networks.unrolled import Unrolled
from .base import Stage
from .guided import GuidedRestorer


class FastRestorer(GuidedRestorer):
    """A few inertial forward-backward layers on a convex problem whose local weights a U-Net sets.

    A few layers cannot undo an operator, so with one they start from an approximate solution of their problem.

    Args:
        channels: 1 for gray, 3 for colour.
        filters: The number of filters in the prior.
        kernel_size: Their odd side.
        max_gain: The cap on the prior's Lipschitz constant.
        widths: The U-Net's channels at half resolution, a quarter, and so on.
        blocks: Its residual blocks at each of those, on the way down and again on the way up.
        depth: The number of layers, each with its own step and inertia.
    """

    guarantee = (
        "For a fixed guide its layers are steps on a convex problem, and iterating on past them converges, to another "
        "image than the output; the guide depends on y, so no bound on the whole model's gain is proved."
    )

    # A prior that is trained for a few layers is too strong at its fixed point, so the data count for more.
    boost = 6.5
    _denoiser_converges = False

    def __init__(
        self,
        channels: int = 1,
        *,
        filters: int = 32,
        kernel_size: int = 5,
        max_gain: float = 64.0,
        widths: Sequence[int] = (32, 64, 96),
        blocks: Sequence[int] = (1, 1, 1),
        depth: int = 4,
    ) -> None:
        super().__init__(channels, filters, kernel_size, max_gain, widths, blocks)
        require_size("depth", depth, 1, 64)
        self.architecture["depth"] = depth
        self.network = Unrolled([Inertial(ForwardBackward(relaxation=1.0)) for _ in range(depth)])

    def _denoising(self, operators: dict[str, Any], y: Tensor) -> Stage:
        return self.network, y, operators

    def _finishing(self, operators: dict[str, Any], x: Tensor) -> Stage:
        backward_tol = 1e-2 if self.training else 1e-4
        solver = Equilibrium(self.network.layers[-1].iteration, tol=1e-4, max_iter=2000, backward_tol=backward_tol)
        return self.network, solver(x, **operators), operators
