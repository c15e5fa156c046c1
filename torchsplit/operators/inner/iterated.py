"""Operators whose resolvent is the limit of an inner iteration that contracts at a known rate."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from ...checks import require
from ...component import Component
from ...precision import full_precision
from ...spaces import Scalar, Vector, add_scaled, leaves, real_dtype, reciprocal
from ..base import MonotoneOperator, cocoercivity_of, lipschitz_of
from .contraction import MOST_STEPS, Decay, contract, count_steps, frozen, read_decay


class InnerPlan(NamedTuple):
    """An inner iteration at one step γ. After n updates its relative error is at most ``lead · rateⁿ``."""

    rate: Scalar
    lead: Scalar
    values: tuple[Any, ...]


class _Ready(NamedTuple):
    plan: InnerPlan
    decay: Decay
    fewest: int
    counts: dict[torch.dtype, Any]


class Iterated(MonotoneOperator):
    """An operator whose resolvent takes an inner iteration. A subclass gives `plan` and `advance`.

    The number of inner steps follows from the rate, so nothing is tested on the way. `factor` works it out, and
    `resolvent` at that very tensor does not synchronise with the host.

    Attributes:
        tolerance: the error allowed in a resolvent, relative to the error of the inner iteration's start. ``None``
            means rounding error. A method still converges if the tolerances of its iterations are summable.
    """

    tolerance: float | None = None
    _gamma: Tensor | None = None
    _ready: Any = None

    def plan(self, gamma: Scalar) -> InnerPlan:
        """The rate of the iteration at ``gamma``, and the values that `advance` and `finish` are given."""
        raise NotImplementedError(f"{type(self).__name__} does not define plan().")

    def begin(self, x: Vector, *values: Any) -> Vector:
        """The first state."""
        return x

    def advance(self, state: Vector, x: Vector, *values: Any) -> Vector:
        """The next state."""
        raise NotImplementedError(f"{type(self).__name__} does not define advance().")

    def finish(self, state: Vector, x: Vector, *values: Any) -> Vector:
        """The resolvent, from the last state."""
        return state

    def _too_slow(self) -> str:
        return (
            f"The resolvent of {type(self).__name__} would take over {MOST_STEPS} inner steps at this step. Use a step "
            "nearer its natural_step if it has one, and a smaller one if not, or give it a looser tolerance."
        )

    def resolvent(self, x: Vector, gamma: Scalar) -> Vector:
        return self._run(x, self._ready if gamma is self._gamma else self._make_ready(gamma))

    def factor(self, gamma: Tensor) -> Self:
        return self.replace(_gamma=gamma, _ready=self._make_ready(gamma)) if self.has_resolvent else self

    def replace(self, **attributes: Any) -> Self:
        twin = super().replace(**attributes)
        if "tolerance" not in attributes or twin._ready is None:
            return twin
        return twin.replace(_ready=twin._counted(*twin._ready[:3]))

    def _make_ready(self, gamma: Scalar) -> _Ready:
        plan = self.plan(gamma)
        # Where one update gives the exact value, it takes a second to give the derivative in γ.
        fewest = 2 if isinstance(gamma, Tensor) and gamma.requires_grad else 1
        return self._counted(plan, read_decay(plan.rate, plan.lead), fewest)

    def _counted(self, plan: InnerPlan, decay: Decay, fewest: int) -> _Ready:
        tolerance = check_tolerance(self.tolerance)
        counts = {dtype: count_steps(decay, tolerance, dtype) for dtype in (torch.float32, torch.float64)}
        return _Ready(plan, decay, fewest, counts)

    def _run(self, x: Vector, ready: _Ready) -> Vector:
        values = ready.plan.values
        count = ready.counts[torch.float64 if real_dtype(leaves(x)[0]) == torch.float64 else torch.float32]
        require(count <= MOST_STEPS, self._too_slow())
        count = count.clamp_min(ready.fewest) if isinstance(count, Tensor) else max(count, ready.fewest)
        with full_precision(leaves(x)[0].device):
            state = contract(lambda state: self.advance(state, x, *values), self.begin(x, *values), count)
            return self.finish(state, x, *values)

    def stops_early(self, rounding: float) -> bool:
        return (self.tolerance or 0) > rounding


class OneStep(Iterated):
    """An operator known by its resolvent ``J`` at one step η, its `natural_step`. A subclass gives `reflect`.

    Every firmly nonexpansive ``J`` is the resolvent of a maximally monotone operator (Combettes 2024, Lemma 2.34).
    With ``N = 2J − Id`` and ``r = γ/η``, the resolvent at γ is ``(x + rw)/(1 + r)``, where
    ``w = N((2x + (r − 1)w)/(1 + r))``. That is a contraction of rate ``|r − 1|/(r + 1)``. In float32 it takes one
    evaluation of ``N`` at ``r = 1``, 3 within 1%, 5 within 10% and 14 at ``r = 2``. The tolerance is relative to
    ``‖x − Jx‖``.
    """

    @property
    def natural_step(self) -> Scalar:
        return 1.0

    def reflect(self, x: Vector) -> Vector:
        """The nonexpansive map ``2J − Id``."""
        raise NotImplementedError(f"{type(self).__name__} does not define reflect().")

    def plan(self, gamma: Scalar) -> InnerPlan:
        r: Any = gamma / self.natural_step
        return InnerPlan(abs(r - 1) / (r + 1), (r + 1 + abs(r - 1)) / 2, ((r - 1) / (r + 1), r / (r + 1)))

    def advance(self, state: Vector, x: Vector, *values: Any) -> Vector:
        return self.reflect(add_scaled(x, values[0], state - x))

    def finish(self, state: Vector, x: Vector, *values: Any) -> Vector:
        return add_scaled(x, values[1], state - x)


class Explicit(Iterated):
    """A Lipschitz operator ``Q`` known by its `forward`.

    Its resolvent is the fixed point of ``p ↦ (cp + x − γQp)/(1 + c)``. If ``Q`` is α-cocoercive, ``c = γ/(2α)``
    gives the rate ``c/(1 + c)``. If it is β-Lipschitz, ``c = γ²β²`` gives the square root of that. The faster is used.
    """

    @property
    def has_resolvent(self) -> bool:
        return lipschitz_of(self) is not None

    def plan(self, gamma: Scalar) -> InnerPlan:
        alpha, beta = cocoercivity_of(self), lipschitz_of(self)
        if beta is None:
            raise NotImplementedError(f"{type(self).__name__} has no resolvent, since it has no Lipschitz constant.")
        weight: Any = frozen(1 / (1 + (gamma * beta) ** 2))
        rate: Any = (1 - weight) ** 0.5
        if alpha is not None:
            other: Any = frozen(1 / (1 + gamma * reciprocal(2 * alpha)))
            better = 1 - other < rate
            weight, rate = weight + better * (other - weight), rate + better * (1 - other - rate)
        return InnerPlan(rate, 1.0, (gamma, weight))

    def advance(self, state: Vector, x: Vector, *values: Any) -> Vector:
        gamma, weight = values
        return add_scaled(state, weight, add_scaled(x - state, -gamma, self(state)))

    def resolves_parts(self, resolved: bool) -> bool:
        return False


def factored(A: MonotoneOperator, gamma: Scalar) -> MonotoneOperator:
    """``A.factor(gamma)``, or ``A`` itself for a plain number."""
    return A.factor(gamma) if isinstance(gamma, Tensor) else A


def check_tolerance(tolerance: float | None) -> float | None:
    """Refuse a tolerance that is not ``None`` or a number that is at least zero."""
    if tolerance is not None and not tolerance >= 0:
        raise ValueError(f"tolerance must be at least 0, or None for full accuracy, not {tolerance}.")
    return tolerance


def with_tolerance(operator: Any, tolerance: float | None, chosen: list[nn.Module]) -> Any:
    """A shallow copy of an operator in which each of the ``chosen`` modules, however deep, has this tolerance."""
    if not isinstance(operator, nn.Module) or not any(m is other for m in operator.modules() for other in chosen):
        return operator
    if isinstance(operator, nn.ModuleList):
        return nn.ModuleList([with_tolerance(part, tolerance, chosen) for part in operator])
    changes = {name: with_tolerance(part, tolerance, chosen) for name, part in operator._modules.items()}
    own = {"tolerance": tolerance} if any(operator is other for other in chosen) else {}
    return operator.replace(**changes, **own) if isinstance(operator, Component) else operator
