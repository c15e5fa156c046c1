"""The restorer that unrolls a splitting method on a learned prox."""

import torch
from torch import Tensor, nn

from ...checks import require_size
from ...iterations.methods.chambolle_pock import ChambollePock
from ...iterations.methods.douglas_rachford import DouglasRachford
from ...iterations.methods.forward_backward import ForwardBackward
from ...learned.arguments import bounded
from ...learned.reflections import Reflections
from ...linear.base import Identity, LinearOperator
from ...networks.equilibrium import Equilibrium
from ...networks.unrolled import Unrolled
from ...operators.base import MonotoneOperator
from ...operators.closed_forms.least_squares import LeastSquares
from ...precision import full_precision
from ...spaces import Scalar
from .base import Restorer, Stage, constrained
from .inversion import Inversion


class ProxRestorer(Restorer):
    """A firmly nonexpansive network that denoises in one pass, and Douglas–Rachford layers on it for an operator.

    Every layer works on one problem, ``0 ∈ γH*(Hx − y) + Ax``, where the resolvent of ``A`` is the network. Training
    through an operator learns the network, its noise level, the step γ on the data, and each layer's relaxation. With a
    constraint the problem is solved to a tolerance instead, which takes many more passes.

    Args:
        channels: 1 for gray, 3 for colour.
        filters: The number of filters in each layer of the network.
        kernel_size: Their odd side.
        groups: The number of learned groups of filters whose responses are clipped together.
        reflections: The number of layers in the network.
        depth: The number of Douglas–Rachford layers.
    """

    guarantee = (
        "As a denoiser it is one pass of a firmly nonexpansive network. With an operator its layers converge if they "
        "are run on, but their start and their scale come from y, so there is no bound end to end."
    )

    def __init__(
        self,
        channels: int = 1,
        *,
        filters: int = 48,
        kernel_size: int = 7,
        groups: int = 16,
        reflections: int = 8,
        depth: int = 8,
    ) -> None:
        super().__init__()
        require_size("depth", depth, 1, 64)
        self.prior = Reflections(channels, reflections, filters, kernel_size, groups)
        # At any step but 1 the resolvent takes an inner iteration, so the learned step scales the data term instead.
        self.network = Unrolled([DouglasRachford(step=1.0) for _ in range(depth)])
        self.log_step, self.log_level = nn.Parameter(torch.zeros(())), nn.Parameter(torch.zeros(()))
        self.channels = channels
        self.architecture = {
            "channels": channels,
            "filters": filters,
            "kernel_size": kernel_size,
            "groups": groups,
            "reflections": reflections,
            "depth": depth,
        }

    def problem(
        self,
        y: Tensor,
        sigma: Scalar,
        operator: LinearOperator | None = None,
        *,
        strength: Scalar = 1.0,
        guide: Tensor | None = None,
        constraint: MonotoneOperator | None = None,
    ) -> Stage:
        self._refuse_guide(guide)
        data = self._checked(y, sigma, operator, strength)
        if data.operator is None:
            x, prox, fit = data.y, self.prior.at(data.sigma), LeastSquares(Identity(), data.y)
        else:
            with full_precision(y.device):
                task = Inversion(data)
                level = task.level * bounded(self.log_level, 3.0).exp()
                x = task.guide(task.smooth_estimate(), task.level)
                prox = self.prior.at(level, task.white).replace(is_made_from_data=True)
                fit = task.fit(task.weight(task.level, boost=1.0) * bounded(self.log_step, 3.0).exp())
        if data.operator is not None and constraint is None:
            return self.network, x, {"A": fit, "B": prox}
        if torch.is_grad_enabled():  # A zero gradient rather than none, which distributed training would wait for.
            idle: list[Tensor] = [self.log_step, self.log_level, *self.network.parameters()]
            x = x + 0 * torch.stack(idle).nan_to_num(0, 0, 0).sum().to(data.sigma.dtype)
        if constraint is not None:
            A = constrained(fit, constraint)["A"]
            joined = data.operator is None
            operators = {"A": A + fit, "B": prox} if joined else {"A": A, "B": [prox, fit]}
            return Equilibrium(ChambollePock(dual_step=1.0).to(y.device), max_iter=2000), x, operators
        # From y, one such layer lands on the solution.
        return Unrolled(ForwardBackward(step=1.0, relaxation=1.0), depth=1), x, {"A": prox, "C": fit}

    def as_operator(self, sigma: Scalar) -> MonotoneOperator:
        """The operator whose resolvent at step 1 is the denoiser: an ``A`` or a ``B`` for any method.

        It shares the model's weights. A default step stays at 1, where an iteration costs one pass, and the relaxation
        is learned.

        Example:
            >>> y = torch.rand(1, 1, 8, 8)
            >>> net = ts.Unrolled(ts.DouglasRachford(A=ts.load("prox-gray").as_operator(0.1)), depth=3)
            >>> ts.certify(net, y, B=ts.LeastSquares(ts.Identity(), y)).status
            'proved'
        """
        return self.prior.at(sigma)

    def inherit(self, other: Restorer) -> None:
        """Take over the network of a model that may have another ``depth``."""
        if not isinstance(other, ProxRestorer) or other.architecture | {"depth": 0} != self.architecture | {"depth": 0}:
            raise ValueError("A ProxRestorer can inherit only from one that differs from it in depth alone.")
        own = self.state_dict()
        self.load_state_dict({name: t for name, t in other.state_dict().items() if name in own}, strict=False)
