"""The deep-equilibrium network."""

from dataclasses import fields, replace
from typing import Any

from torch import Tensor, nn

from ..iterations.core.base import Iteration
from ..iterations.core.binding import STEPS
from ..iterations.core.ranges import Ranged
from ..iterations.subproblems.metric import DiagonalMetric
from ..iterations.wrappers.base import layers_of
from ..precision import full_precision
from ..spaces import Vector, as_lists, as_scalar, as_vector, blockwise
from .engine.options import GradientMode, Options
from .solver import Solution, answer, conclude, fixed_point, require_iteration


class Equilibrium(nn.Module):
    """A deep equilibrium network: it repeats one layer until the output stops changing.

    This is `solve` as a module. Gradients are implicit, so the memory for training does not grow with the number of
    iterations. The output does not depend on learnable steps, so their gradient is exactly zero.

    The constructor's arguments become attributes, which you may change later. The ``state_dict`` is the same as that
    of an `Unrolled` with the same layer, so you can train as one and run as the other.

    Args:
        iteration: any method, wrapped or not.
        tol: as in `solve`, and so are the other arguments.

    Example:
        >>> y = torch.tensor([[3.0, 0.5]], requires_grad=True)
        >>> ts.Equilibrium(ts.ForwardBackward(A=ts.L1(1.0)))(y, C=ts.SquaredL2(center=y)).sum().backward()
        >>> y.grad.round(decimals=2)
        tensor([[1., 0.]])
    """

    fallback = True  # For a network that was pickled before there was this option.

    def __init__(
        self,
        iteration: Iteration,
        tol: float = 1e-4,
        max_iter: int = 500,
        *,
        accelerate: bool = True,
        check_every: int | None = None,
        compile: bool = False,
        gradient: GradientMode = "exact",
        backward_tol: float | None = None,
        backward_max_iter: int | None = None,
        fallback: bool = True,
    ) -> None:
        super().__init__()
        require_iteration(iteration)
        self.layers: Any = nn.ModuleList([iteration])
        self.tol, self.max_iter, self.accelerate, self.check_every = tol, max_iter, accelerate, check_every
        self.gradient, self.backward_tol, self.backward_max_iter = gradient, backward_tol, backward_max_iter
        self.fallback, self.fused = fallback, compile  # `compile` is a method of every module.
        self._options()

    @property
    def iteration(self) -> Iteration:
        """The layer."""
        return self.layers[0]

    def forward(self, x0: Vector, *, warm_start: Solution | Vector | None = None, **operators: Any) -> Vector:
        """The solution, from the start ``x0`` and the operators that come with the data."""
        plan, z, run = fixed_point(self.iteration, x0, operators, self._options(), warm_start, owner=self)
        with full_precision(run.residual.device):
            return self._touch_steps(answer(plan, z, run), operators)

    def solve(self, x0: Vector, *, warm_start: Solution | Vector | None = None, **operators: Any) -> Solution:
        """As a call, but with all that `solve` reports."""
        solution = conclude(*fixed_point(self.iteration, x0, operators, self._options(), warm_start, owner=self))
        return replace(solution, x=self._touch_steps(as_vector(solution.x), operators))

    def _options(self) -> Options:
        names = [option.name for option in fields(Options) if option.name != "compile"]
        return Options(compile=self.fused, **{name: getattr(self, name) for name in names})

    def _touch_steps(self, x: Vector, call: dict[str, Any]) -> Vector:
        """Give learnable steps a zero gradient rather than none, which distributed training would wait for."""
        raws = [part.raw for part in self.modules() if isinstance(part, Ranged | DiagonalMetric) and part.learnable]
        raws += [t for layer in layers_of(self.iteration) for t in layer.idle_parameters()]
        given = [getattr(call[name], "raw", call[name]) for name in (*STEPS, "inertia") if name in call]
        raws += [value for value in given if isinstance(value, Tensor)]
        if raws:
            zero = as_scalar(0 * sum(raw.real.nan_to_num(0, 0, 0).sum() for raw in raws), x)
            x = blockwise(lambda t: t + zero, x) if zero.requires_grad else x
        return as_lists(x)
