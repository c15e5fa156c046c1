"""Losses that sum over the entries: squared, Huber, hinge and logistic."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...checks import require
from ...spaces import Scalar, entry_sum, inner, per_sample, reciprocal
from ..coefficients import ClosedForm, magnitude, spread
from .barriers import log_omega
from .projections import as_number, clip, clip_modulus


class Constant(ClosedForm):
    """``x ↦ value``, the gradient of the linear function ``⟨value, x⟩``.

    Args:
        value: A number, or a tensor that broadcasts against the input.
    """

    value: Any
    cocoercivity = math.inf
    lipschitz = slope = 0.0
    is_entrywise = True

    def __init__(self, value: Scalar) -> None:
        super().__init__()
        self._hold_data(value=value)

    def _fit(self, x: Tensor) -> dict[str, Any]:
        return self._fit_data(x, "value")

    def forward(self, x: Tensor) -> Tensor:
        return self._for(x).value + 0 * x  # Stays in the graph of x, with Jacobian zero.

    def resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        return x - per_sample(gamma, x) * self._for(x).value

    def function_value(self, x: Tensor) -> Tensor:
        return inner(self.value.expand_as(x), x)


class SquaredL2(ClosedForm):
    """The gradient of ``(weight/2)·‖x − center‖²``. Its inverse has a forward, so it can serve as ``D``.

    Args:
        weight: A number, or one for each sample.
        center: A tensor that broadcasts against the input.

    Example:
        >>> ts.SquaredL2(center=1.0).resolvent(torch.tensor([[3.0, -0.5]]), 1.0)
        tensor([[2.0000, 0.2500]])
    """

    is_weighted = True
    weight: Any
    center: Any
    is_entrywise = True

    def __init__(self, weight: Scalar = 1.0, *, center: Scalar = 0.0) -> None:
        super().__init__()
        self._hold_weights(weight=weight)
        self._hold_data(center=center)

    def _fit(self, x: Tensor) -> dict[str, Any]:
        return self._fit_weights(x, "weight") | self._fit_data(x, "center")

    def forward(self, x: Tensor) -> Tensor:
        op = self._for(x)
        return spread(op.weight, x) * (x - op.center)

    def resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        op = self._for(x)
        step = per_sample(gamma, x) * spread(op.weight, x)
        return (x + step * op.center) / (1 + step)

    def inverse_resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        op, step = self._for(x), per_sample(gamma, x)
        weight = spread(op.weight, x)
        return (x - step * op.center) * (weight / (weight + step))

    def inverse_map(self, like: Tensor) -> Callable[[Tensor], Tensor]:
        op = self._for(like)
        center, weight = op.center, spread(op.weight, like)
        return lambda u: center + u / weight

    @property
    def has_inverse_map(self) -> bool:
        return self.strong_monotonicity is not None

    @property
    def lipschitz(self) -> Scalar:
        return magnitude(self.weight)

    @property
    def slope(self) -> Scalar:
        return self.lipschitz

    @property
    def cocoercivity(self) -> Scalar:
        return reciprocal(self.lipschitz)

    @property
    def strong_monotonicity(self) -> Scalar | None:
        return self.lipschitz if isinstance(self.weight, Tensor) or self.weight else None

    def function_value(self, x: Tensor) -> Tensor:
        return self.weight / 2 * entry_sum((x - self.center).abs().square())


class Huber(ClosedForm):
    """The gradient of ``weight·Σ h(|xᵢ − centerᵢ|)``, where ``h(r)`` is ``r²/2`` up to δ and ``δr − δ²/2`` beyond.

    Args:
        weight: A number, or one for each sample.
        delta: δ. A number, one for each sample, or a tensor with as many dimensions as the input, for each entry.
        center: A tensor that broadcasts against the input.
    """

    is_weighted = True
    weight: Any
    delta: Any
    center: Any
    is_entrywise = True

    def __init__(self, weight: Scalar = 1.0, *, delta: Scalar = 1.0, center: Scalar = 0.0) -> None:
        super().__init__()
        self._hold_weights(weight=weight, delta=delta)
        self._hold_data(center=center)

    def _fit(self, x: Tensor) -> dict[str, Any]:
        weights = self._fit_weights(x, "weight") | self._fit_weights(x, "delta", entrywise=True)
        return weights | self._fit_data(x, "center")

    def forward(self, x: Tensor) -> Tensor:
        op = self._for(x)
        slope = clip_modulus(x if as_number(op.center) == 0 else x - op.center, spread(op.delta, x))
        return slope if as_number(op.weight) == 1 else spread(op.weight, x) * slope

    def resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        op = self._for(x)
        step = per_sample(gamma, x) * spread(op.weight, x)
        return x - step * clip_modulus((x - op.center) / (1 + step), spread(op.delta, x))

    @property
    def lipschitz(self) -> Scalar:
        return magnitude(self.weight)

    @property
    def cocoercivity(self) -> Scalar:
        return reciprocal(self.lipschitz)

    def function_value(self, x: Tensor) -> Tensor:
        distance = (x - self.center).abs()
        near = torch.minimum(distance, spread(self.delta, x))
        return entry_sum(spread(self.weight, x) * near * (distance - near / 2))


class _Margin(ClosedForm):
    labels: Any
    weight: Any
    accepts_complex = False
    is_entrywise = True

    def __init__(self, labels: Scalar, *, weight: Scalar = 1.0) -> None:
        super().__init__()
        self._hold_data(labels=labels)
        self._hold_weights(weight=weight)
        signs = (self.labels == 1) | (self.labels == -1)
        require(signs, f"{self._name('labels')} must be −1 or 1. Convert 0 and 1 with 2 * labels - 1.")
        if isinstance(labels, torch.nn.Parameter) and labels.requires_grad:
            raise TypeError(f"{self._name('labels')} cannot be learned, since they must stay −1 or 1.")

    def _fit(self, x: Tensor) -> dict[str, Any]:
        return self._fit_weights(x, "weight") | self._fit_data(x, "labels")


class Hinge(_Margin):
    """The subdifferential of ``weight·Σ max(0, 1 − labelᵢ·xᵢ)``.

    Args:
        labels: −1 or 1, in a tensor that broadcasts against the input.
        weight: A number, or one for each sample.
    """

    is_weighted = True

    def resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        op = self._for(x)
        step = per_sample(gamma, x) * spread(op.weight, x)
        return x + op.labels * clip(1 - op.labels * x, torch.zeros_like(step), step)

    def function_value(self, x: Tensor) -> Tensor:
        return entry_sum(spread(self.weight, x) * (1 - self.labels * x).relu())


class Logistic(_Margin):
    """The gradient of ``weight·Σ log(1 + exp(−labelᵢ·xᵢ))``, with the arguments of `Hinge`.

    The resolvent takes a fixed number of Newton steps, which reach rounding at every input and step.

    Args:
        labels: Usually ±1. They broadcast against the input.
        weight: A number, or one for each sample, at least 0.
    """

    is_weighted = True

    def forward(self, x: Tensor) -> Tensor:
        op = self._for(x)
        return -spread(op.weight, x) * op.labels * torch.sigmoid(-op.labels * x)

    def resolvent(self, x: Tensor, gamma: Scalar) -> Tensor:
        op = self._for(x)
        t, v = per_sample(gamma, x) * spread(op.weight, x), op.labels * x
        # Solve u − t·σ(−u) = v. The change (u, v) → (−u, −v − t) keeps the equation, and makes the root positive.
        flip = v + t / 2 < 0
        v = torch.where(flip, -v - t, v)
        with torch.no_grad():
            # σ(−u) ≥ exp(−u)/2 gives a start below the root, within log 2. The equation is concave from there on.
            half = (t / 2).clamp_min(torch.finfo(t.dtype).tiny).log()
            u = (half - log_omega(half - v)).clamp_min(0)
            for _ in range(3):
                u = _newton(u, v, t)
        u = _newton(_newton(u, v, t), v, t)  # At the root, two steps have exact first and second derivatives.
        return op.labels * torch.where(flip, -u, u)

    @property
    def lipschitz(self) -> Scalar:
        return magnitude(self.weight) / 4

    @property
    def cocoercivity(self) -> Scalar:
        return reciprocal(self.lipschitz)

    def function_value(self, x: Tensor) -> Tensor:
        return entry_sum(spread(self.weight, x) * torch.nn.functional.softplus(-self.labels * x))


def _newton(u: Tensor, v: Tensor, t: Tensor) -> Tensor:
    p = torch.sigmoid(-u)
    return u - (u - v - t * p) / (1 + t * p * (1 - p))
