"""Sums and non-negative multiples of operators, with their constants."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..linear.dense import times, total
from ..linear.factored import SparseForm
from ..spaces import Scalar, Vector, add_scaled, as_scalar, reciprocal, scale, zeros_like
from .base import MonotoneOperator, Transformed, cocoercivity_of, lipschitz_of
from .closed_forms.sets import Box
from .coefficients import checked_weight, fit_weight, magnitude, nonzero


class Scaled(Transformed):
    """``weight · A``, also written with ``*``. At weight 0 a constraint stays: the limit is ``A``'s domain.

    Args:
        operator: ``A``.
        weight: A number, or one for each sample, at least 0.
    """

    weight: Any
    follows_dtype = True
    _fitted = False
    _step: Tensor | None = None
    _inner_step: Tensor

    def __init__(self, operator: MonotoneOperator, weight: Scalar) -> None:
        super().__init__()
        if not isinstance(operator, MonotoneOperator):
            raise TypeError(f"Scaled takes a MonotoneOperator, not {type(operator).__name__}.")
        self.operator = operator
        self.hold("weight", checked_weight(weight, "The factor of a monotone operator"))
        self.depends_on_step = operator.depends_on_step

    def _weight(self, x: Vector) -> Tensor:
        return self.weight if self._fitted else fit_weight(self.weight, x, "The factor of a monotone operator")

    def prepare(self, x: Vector) -> Self:
        weight = fit_weight(self.weight, x, "The factor of a monotone operator")
        return self.replace(operator=self.operator.prepare(x), weight=weight, _fitted=True, _step=None)

    def factor(self, gamma: Tensor) -> Self:
        if not self._fitted:
            return self
        step = gamma * nonzero(self.weight)
        return self.replace(operator=self.operator.factor(step), _step=gamma, _inner_step=step)

    def forward(self, x: Vector) -> Vector:
        return scale(self._weight(x), self.operator(x))

    def resolvent(self, x: Vector, gamma: Scalar) -> Vector:
        step = self._inner_step if gamma is self._step else gamma * nonzero(self._weight(x))
        return self.operator.resolvent(x, step)

    def inverse_map(self, like: Vector) -> Callable[[Vector], Vector]:
        inverse, divisor = self.operator.inverse_map(like), reciprocal(self._weight(like))
        return lambda u: inverse(scale(divisor, u))

    def _times(self, constant: Scalar | None) -> Scalar | None:
        return None if constant is None else _product(magnitude(self.weight), constant)

    @property
    def has_inverse_map(self) -> bool:
        return self.operator.has_inverse_map and (isinstance(self.weight, Tensor) or self.weight > 0)

    @property
    def is_entrywise(self) -> bool:
        return self.operator.is_entrywise

    @property
    def slope(self) -> Scalar | None:
        return self._times(self.operator.slope)

    @property
    def lipschitz(self) -> Scalar | None:
        return self._times(lipschitz_of(self.operator))

    @property
    def cocoercivity(self) -> Scalar | None:
        alpha = cocoercivity_of(self.operator)
        return None if alpha is None else reciprocal(_product(magnitude(self.weight), reciprocal(alpha)))

    @property
    def strong_monotonicity(self) -> Scalar | None:
        mu = self._times(self.operator.strong_monotonicity)
        return mu if isinstance(mu, Tensor) or mu else None

    @property
    def natural_step(self) -> Scalar | None:
        step, weight = self.operator.natural_step, magnitude(self.weight)
        if step is None:
            return None
        return step / (torch.where(weight == 0, 1, weight) if isinstance(weight, Tensor) else weight or 1)

    def linear_part(self) -> Callable[[Vector], Vector] | None:
        part = self.operator.linear_part()
        return None if part is None else lambda x: scale(self.weight, part(x))

    def dense_part(self, like: Tensor) -> Tensor | None:
        M = self.operator.dense_part(like)
        return None if M is None else times(self.weight, M)

    @property
    def summands(self) -> list[MonotoneOperator] | None:
        terms = self.operator.summands
        return terms and [Scaled(term, magnitude(self.weight)) for term in terms]

    @property
    def as_measurement(self) -> tuple[Any, Scalar] | None:
        found = self.operator.as_measurement
        return found and (found[0], magnitude(self.weight) * found[1])

    @property
    def has_full_domain(self) -> bool:
        return self.operator.has_full_domain

    def sparse_part(self, like: Tensor) -> SparseForm | None:
        form = self.operator.sparse_part(like)
        return form and form.times(self.weight)

    def value_at_origin(self, like: Tensor) -> Tensor:
        return scale(self.weight, self.operator.value_at_origin(like))

    def function_value(self, x: Vector) -> Tensor | None:
        value = self.operator.function_value(x)
        return None if value is None else self._weight(x) * value

    def term_size(self, x: Vector) -> Tensor:
        return self._weight(x) * self.operator.term_size(x)

    def with_entry_steps(self, steps: Tensor) -> Self | None:
        stepped = self.operator.with_entry_steps(steps)
        return None if stepped is None else self.replace(operator=stepped, _step=None)

    @property
    def as_composition(self) -> tuple[MonotoneOperator, Any] | None:
        found = self.operator.as_composition
        return found and (Scaled(found[0], magnitude(self.weight)), found[1])


class Sum(MonotoneOperator):
    """``A₁ + … + Aₚ``, also written with ``+``.

    It has a forward where every term does. It has a resolvent only where a formula is exact: one term, any number
    of terms ``x ↦ wx + b`` with a scalar ``w``, and one `Box` if that term acts entry by entry, as `L1` does.
    Other sums are what the splitting methods are for.

    Args:
        operators: The terms.
    """

    follows_dtype = True
    _step: Tensor | None = None
    _plan: tuple[Tensor, Vector, Tensor]
    _origin: Any = None

    def __init__(self, operators: Sequence[MonotoneOperator]) -> None:
        super().__init__()
        if len(operators) == 0 or not all(isinstance(A, MonotoneOperator) for A in operators):
            raise TypeError("Sum takes a non-empty list of MonotoneOperator.")
        terms = [term for A in operators for term in (A.operators if type(A) is Sum else [A])]
        self.operators: Any = nn.ModuleList(terms)
        self.depends_on_step = any(A.depends_on_step for A in terms)
        self._linear = [k for k, A in enumerate(terms) if A.slope is not None]
        # A box goes last: in one dimension, the constrained minimiser is the free one, clipped.
        self._rest = sorted(set(range(len(terms))) - set(self._linear), key=lambda k: (type(terms[k]) is Box, k))

    def prepare(self, x: Vector) -> Self:
        operators = nn.ModuleList([A.prepare(x) for A in self.operators])
        return self.replace(operators=operators, _origin=zeros_like(x) if self.has_resolvent else None, _step=None)

    def forward(self, x: Vector) -> Vector:
        terms = [A(x) for A in self.operators]
        return sum(terms[1:], terms[0])

    def _absorb(self, gamma: Scalar, origin: Vector) -> tuple[Tensor, Vector, Tensor]:
        """``x ∈ z + γ(Az + wz + b)`` is ``keep·x + pull ∈ z + step·Az``."""
        linear = [self.operators[k] for k in self._linear]
        keep = 1 / (1 + as_scalar(gamma, origin) * sum(as_scalar(A.slope, origin) for A in linear))
        step = gamma * keep
        return keep, scale(-step, sum([A(origin) for A in linear], origin)), step

    def factor(self, gamma: Tensor) -> Self:
        if self._origin is None:
            return self
        plan = self._absorb(gamma, self._origin)
        operators = [A.factor(plan[2]) if k in self._rest else A for k, A in enumerate(self.operators)]
        return self.replace(operators=nn.ModuleList(operators), _step=gamma, _plan=plan)

    def resolvent(self, x: Vector, gamma: Scalar) -> Vector:
        if gamma is self._step:
            keep, pull, step = self._plan
        elif self.has_resolvent:
            keep, pull, step = self._absorb(gamma, zeros_like(x))
        else:
            names = " + ".join(type(A).__name__ for A in self.operators)
            raise NotImplementedError(
                f"{names} has no resolvent in closed form. Give the terms to a method one by one, as in "
                "DouglasRachford(A=..., B=...)."
            )
        x = add_scaled(pull, keep, x)
        for k in self._rest:
            x = self.operators[k].resolvent(x, step)
        return x

    @property
    def has_forward(self) -> bool:
        return all(A.has_forward for A in self.operators)

    @property
    def has_resolvent(self) -> bool:
        rest = [self.operators[k] for k in self._rest]
        if len(rest) == 2 and rest[0].is_entrywise and type(rest[1]) is Box:
            return rest[0].has_resolvent
        return len(rest) <= 1 and all(A.has_resolvent for A in rest)

    @property
    def is_subdifferential(self) -> bool:
        return all(A.is_subdifferential for A in self.operators)

    @property
    def slope(self) -> Scalar | None:
        return None if self._rest else sum(A.slope for A in self.operators)

    @property
    def lipschitz(self) -> Scalar | None:
        constants: list[Any] = [lipschitz_of(A) for A in self.operators]
        return None if any(beta is None for beta in constants) else sum(constants)

    @property
    def cocoercivity(self) -> Scalar | None:
        constants: list[Any] = [cocoercivity_of(A) for A in self.operators]
        if any(alpha is None for alpha in constants):
            return None
        return reciprocal(sum(reciprocal(alpha) for alpha in constants))

    @property
    def strong_monotonicity(self) -> Scalar | None:
        constants = [mu for mu in (A.strong_monotonicity for A in self.operators) if mu is not None]
        return sum(constants) if constants else None

    def linear_part(self) -> Callable[[Vector], Vector] | None:
        parts = [term.linear_part() for term in self.operators]
        return None if None in parts else lambda x: sum([part(x) for part in parts[1:]], parts[0](x))

    def dense_part(self, like: Tensor) -> Tensor | None:
        return total([term.dense_part(like) for term in self.operators])

    @property
    def summands(self) -> list[MonotoneOperator]:
        return [part for term in self.operators for part in term.summands or [term]]

    @property
    def has_full_domain(self) -> bool:
        return all(term.has_full_domain for term in self.operators)

    def sparse_part(self, like: Tensor) -> SparseForm | None:
        forms = [term.sparse_part(like) for term in self.operators]
        return None if any(form is None for form in forms) else reduce(SparseForm.plus, forms)

    def value_at_origin(self, like: Tensor) -> Tensor:
        return reduce(torch.add, [term.value_at_origin(like) for term in self.operators])

    def function_value(self, x: Vector) -> Tensor | None:
        return total([term.function_value(x) for term in self.operators])

    def term_size(self, x: Vector) -> Tensor:
        return reduce(torch.add, [term.term_size(x) for term in self.operators])


def _product(weight: Scalar, constant: Scalar) -> Scalar:
    """``weight · constant`` for a constant in ``[0, ∞]``, with ``0·∞ = 0`` and finite gradients."""
    if not isinstance(constant, Tensor):
        if constant < math.inf:
            return weight * constant
        if not isinstance(weight, Tensor):
            return math.inf if weight else 0.0
        constant = torch.full_like(weight, math.inf)
    infinite = constant == math.inf
    return torch.where(infinite & (weight > 0), math.inf, weight * torch.where(infinite, 0, constant))
