"""The contract of a maximally monotone operator, its inverse, and the zero operator."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from ..component import Component
from ..linear.bounds import widened
from ..linear.dense import identity_like, times
from ..linear.factored import SparseForm
from ..spaces import Scalar, Vector, norm, reciprocal, scale, zeros_like


class MonotoneOperator(Component):
    """A maximally monotone operator ``A`` that acts on each sample of a batch.

    A subclass gives `resolvent`, or `forward` where it is single-valued, or both, and declares the constants that
    it has, as attributes or properties. ``None`` declares nothing. Operators add, ``A + B``, and scale by a weight
    that is at least 0, ``c * A``.

    Attributes:
        cocoercivity: α in ``⟨x − y, Ax − Ay⟩ ≥ α‖Ax − Ay‖²``; infinite for a constant operator.
        lipschitz: β in ``‖Ax − Ay‖ ≤ β‖x − y‖``.
        strong_monotonicity: μ in ``⟨x − y, Ax − Ay⟩ ≥ μ‖x − y‖²``. It is negative for a prior with an
            ``amplification`` above 1, which a method takes only where the other terms make up for that.
        is_subdifferential: whether ``A`` is the subdifferential of a convex function.
        natural_step: the one γ at which the resolvent is cheap, if there is one. Learnable steps start near it.
        holds_step: whether learnable steps stay at their start, since any other costs too much. The relaxation is
            still learned, and so is a step that you give as a parameter or as `Unconstrained`.
        depends_on_step: whether `resolvent` belongs to a different operator at each γ, as in plug-and-play.
        has_inverse_map: whether `inverse_map` is available.
        is_entrywise: whether ``A`` acts on each entry alone and is defined everywhere.
        slope: ``w``, if ``A`` is ``x ↦ wx + b`` for a scalar ``w``. Adding such a term keeps a resolvent exact.
    """

    if TYPE_CHECKING:  # Read-only here, so that a subclass may use a property.

        @property
        def cocoercivity(self) -> Scalar | None: ...
        @property
        def lipschitz(self) -> Scalar | None: ...
        @property
        def strong_monotonicity(self) -> Scalar | None: ...
        @property
        def is_subdifferential(self) -> bool: ...
        @property
        def natural_step(self) -> Scalar | None: ...
        @property
        def has_inverse_map(self) -> bool: ...
        @property
        def is_entrywise(self) -> bool: ...
        @property
        def slope(self) -> Scalar | None: ...
    else:
        cocoercivity = lipschitz = strong_monotonicity = natural_step = slope = None
        is_subdifferential = has_inverse_map = is_entrywise = False
    depends_on_step = holds_step = False
    follows_dtype = False
    """Whether `prepare` fits this module's own data to an input of any precision."""

    def forward(self, x: Vector) -> Vector:
        """``Ax``."""
        raise NotImplementedError(f"{type(self).__name__} is not single-valued. Use its resolvent.")

    def resolvent(self, x: Vector, gamma: Scalar) -> Vector:
        """``(Id + γA)⁻¹x``."""
        raise NotImplementedError(f"{type(self).__name__} has no resolvent. Use it as C or Q.")

    def inverse_resolvent(self, x: Vector, gamma: Scalar) -> Vector:
        """``(Id + γA⁻¹)⁻¹x``, by Moreau's identity unless a subclass has a shorter way."""
        return x - scale(gamma, self.resolvent(scale(1 / gamma, x), 1 / gamma))

    def inverse(self) -> MonotoneOperator:
        """``A⁻¹``. It has a `forward` only where there is an `inverse_map`."""
        return Inverse(self)

    def inverse_map(self, like: Vector) -> Callable[[Vector], Vector]:
        """``u ↦ A⁻¹u`` for inputs like ``like``, where that is single-valued and has a closed form."""
        raise NotImplementedError(f"The inverse of {type(self).__name__} has no closed form. Use its resolvent.")

    def factor(self, gamma: Tensor) -> MonotoneOperator:
        """An equal operator that has done ahead whatever its resolvent at ``gamma`` needs, such as a factorisation.

        The result is correct at every step. It reuses that work when it is given this very tensor.
        """
        return self

    def resolves_parts(self, resolved: bool) -> bool:
        """Whether this calls the resolvents of its parts, given whether its own is called."""
        return resolved

    def linear_part(self) -> Callable[[Vector], Vector] | None:
        """``x ↦ Ax − A0`` without that subtraction, for a prepared operator that is known to be affine."""
        slope = self.slope
        return None if slope is None else lambda x: scale(slope, x)

    def dense_part(self, like: Tensor) -> Tensor | None:
        """`linear_part` as a double-precision matrix along the last axis, if it is known as one."""
        return None if self.slope is None else times(self.slope, identity_like(like))

    def sparse_part(self, like: Tensor) -> SparseForm | None:
        """`linear_part` as a sparse matrix along the last axis, if it is known as one."""
        return None if self.slope is None else SparseForm.of(like.shape[-1], 1.0).times(self.slope)

    def value_at_origin(self, like: Tensor) -> Tensor:
        """``A0`` in double precision, for an operator that has a `linear_part`."""
        return widened(self(torch.zeros_like(like)))

    def function_value(self, x: Vector) -> Tensor | None:
        """``f(x)`` for each sample, if this prepared operator is ``∂f`` for a known ``f``. A constraint counts as 0."""
        return None

    def term_size(self, x: Vector) -> Tensor:
        """The size of what is added up to make ``Ax``, to which its rounding error is proportional."""
        return (lipschitz_of(self) if is_smooth(self) else 0.0) * norm(x) + norm(self(x))  # type: ignore[operator]

    def shifted_solver(self, shift: Tensor, like: Vector) -> Callable[[Vector], Vector] | None:
        """The inverse of `linear_part` plus ``shift·Id``, for a positive ``shift``, where it has a closed form."""
        return None

    def with_entry_steps(self, steps: Tensor) -> MonotoneOperator | None:
        """The prepared operator times positive ``steps``, entry by entry, if that keeps its resolvent."""
        return None

    @property
    def summands(self) -> list[MonotoneOperator] | None:
        """The terms of a sum."""
        return None

    @property
    def block_operators(self) -> list[MonotoneOperator] | None:
        """The operators on the blocks of a product space."""
        return None

    @property
    def box_sides(self) -> tuple[Tensor, Tensor] | None:
        """``low`` and ``high``, if this prepared operator is the normal cone of their box."""
        return None

    @property
    def as_composition(self) -> tuple[MonotoneOperator, Any] | None:
        """``B`` and ``L``, if this is ``L*BL``."""
        return None

    @property
    def as_measurement(self) -> tuple[Any, Scalar] | None:
        """``H`` and ``w``, if this is ``wH*(Hx − y)`` for data ``y``."""
        return None

    @property
    def has_full_domain(self) -> bool:
        """Whether the operator is known to be defined everywhere."""
        return self.is_entrywise or is_smooth(self)

    @property
    def has_forward(self) -> bool:
        """Whether `forward` is available."""
        return type(self).forward is not MonotoneOperator.forward

    @property
    def has_resolvent(self) -> bool:
        """Whether `resolvent` is available."""
        return type(self).resolvent is not MonotoneOperator.resolvent

    def __add__(self, other: MonotoneOperator) -> MonotoneOperator:
        from .arithmetic import Sum

        return Sum([self, other]) if isinstance(other, MonotoneOperator) else NotImplemented

    def __radd__(self, other: int) -> MonotoneOperator:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # What sum() starts from.

    def __mul__(self, weight: Any) -> MonotoneOperator:
        from .arithmetic import Scaled

        if not isinstance(weight, Real | Tensor):
            return NotImplemented
        return Scaled(self, weight if isinstance(weight, Tensor) else float(weight))

    __rmul__ = __mul__


def cocoercivity_of(A: MonotoneOperator) -> Scalar | None:
    """The cocoercivity that ``A`` declares, or that follows from its other constants."""
    alpha = A.cocoercivity
    if isinstance(alpha, Tensor) or alpha:
        return alpha
    beta = A.lipschitz
    if beta is None or (not isinstance(beta, Tensor) and beta == math.inf):
        return None
    if A.is_subdifferential:  # Baillon–Haddad
        return reciprocal(beta)
    mu = A.strong_monotonicity
    if isinstance(mu, Tensor):
        return mu.clamp_min(0) * reciprocal(beta**2)
    return mu * reciprocal(beta**2) if mu is not None and mu > 0 else None


def lipschitz_of(A: MonotoneOperator) -> Scalar | None:
    """The Lipschitz constant that ``A`` declares, or that follows from its cocoercivity."""
    beta = A.lipschitz
    if isinstance(beta, Tensor) or (beta is not None and beta < math.inf):
        return beta
    alpha = cocoercivity_of(A)
    return None if alpha is None else reciprocal(alpha)


def keeps_step(A: Any) -> bool:
    """Whether ``A`` has a natural step, and some part of it asks that learnable steps stay there."""
    return getattr(A, "natural_step", None) is not None and any(getattr(T, "holds_step", False) for T in A.modules())


def is_smooth(A: MonotoneOperator) -> bool:
    """Whether ``A`` is single-valued and Lipschitz."""
    # The inverse of an operator whose weight is a tensor of zeros is a constraint, with the constant ∞.
    beta = lipschitz_of(A) if A.has_forward else None
    return beta is not None and bool(torch.as_tensor(beta).isfinite().all())


class Zero(MonotoneOperator):
    """``x ↦ 0``, which stands for an omitted operator."""

    cocoercivity = math.inf
    lipschitz = slope = 0.0
    is_subdifferential = is_entrywise = True

    def forward(self, x: Vector) -> Vector:
        return zeros_like(x)

    def resolvent(self, x: Vector, gamma: Scalar) -> Vector:
        return x

    def with_entry_steps(self, steps: Tensor) -> Self:
        return self

    def function_value(self, x: Vector) -> Tensor:
        return 0 * norm(x)


class Transformed(MonotoneOperator):
    """An operator made from another by a change that keeps its forward, its resolvent and its being a gradient."""

    operator: MonotoneOperator

    @property
    def has_forward(self) -> bool:
        return self.operator.has_forward

    @property
    def has_resolvent(self) -> bool:
        return self.operator.has_resolvent

    @property
    def is_subdifferential(self) -> bool:
        return self.operator.is_subdifferential


class Inverse(MonotoneOperator):
    """``A⁻¹``. Inversion exchanges cocoercivity and strong monotonicity.

    Args:
        operator: ``A``.
    """

    _map: Callable[[Vector], Vector] | None = None
    _step: Tensor | None = None
    _inner_step: Tensor

    def __init__(self, operator: MonotoneOperator) -> None:
        super().__init__()
        self.operator = operator
        self.depends_on_step = operator.depends_on_step

    def forward(self, x: Vector) -> Vector:
        return self.operator.inverse_map(x)(x) if self._map is None else self._map(x)

    def resolvent(self, x: Vector, gamma: Scalar) -> Vector:
        if gamma is self._step:
            return x - scale(gamma, self.operator.resolvent(scale(self._inner_step, x), self._inner_step))
        return self.operator.inverse_resolvent(x, gamma)

    def inverse_resolvent(self, x: Vector, gamma: Scalar) -> Vector:
        return self.operator.resolvent(x, gamma)

    def inverse(self) -> MonotoneOperator:
        return self.operator

    def prepare(self, x: Vector) -> Self:
        A = self.operator.prepare(x)
        return self.replace(operator=A, _map=A.inverse_map(x) if A.has_inverse_map else None, _step=None)

    def factor(self, gamma: Tensor) -> Self:
        if type(self.operator).inverse_resolvent is not MonotoneOperator.inverse_resolvent:
            return self
        step = 1 / gamma  # Moreau's identity calls the resolvent of A at this step.
        return self.replace(operator=self.operator.factor(step), _step=gamma, _inner_step=step)

    def inverse_map(self, like: Vector) -> Callable[[Vector], Vector]:
        return self.operator.prepare(like).forward

    @property
    def has_inverse_map(self) -> bool:
        return self.operator.has_forward

    @property
    def has_forward(self) -> bool:
        return self.operator.has_inverse_map

    @property
    def natural_step(self) -> Scalar | None:
        step = self.operator.natural_step
        return None if step is None else reciprocal(step)

    @property
    def has_resolvent(self) -> bool:
        return self.operator.has_resolvent

    @property
    def cocoercivity(self) -> Scalar | None:
        return self.operator.strong_monotonicity

    @property
    def strong_monotonicity(self) -> Scalar | None:
        return cocoercivity_of(self.operator)

    @property
    def is_subdifferential(self) -> bool:
        return self.operator.is_subdifferential
