"""A user's own function as a monotone operator. Its properties are taken on the user's word."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

from torch import Tensor

from ..checks import require
from ..component import Evidence, call_user
from ..spaces import Scalar, Vector, as_scalar, leaves, per_sample
from .base import MonotoneOperator


class _Custom(MonotoneOperator):
    basis: Evidence = "declared"

    def __init__(self, function: Callable[..., Vector], is_subdifferential: bool, **constants: Any) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(f"{type(self).__name__} takes a function or a module, not {type(function).__name__}.")
        self.function = function
        self.hold("is_subdifferential", is_subdifferential)
        for name, value in constants.items():
            if value is not None:
                self._declare(name, value)

    def _declare(self, name: str, value: Any) -> None:
        if not isinstance(value, Real | Tensor):
            raise TypeError(f"{name} must be a number or a tensor of shape (batch,), not {type(value).__name__}.")
        constant: Any = value if isinstance(value, Tensor) else float(value)
        if name == "cocoercivity":
            require(constant > 0, "cocoercivity must be positive. Leave it out if the operator has none.")
        else:
            require((constant >= 0) & (constant < math.inf), f"{name} must be finite and at least 0.")
        # Kept out of parameters(): an optimiser must not move a declaration.
        self.__dict__[name] = constant

    def _call(self, x: Vector, *arguments: Scalar) -> Vector:
        result = call_user(self.function, x, *arguments)
        given, found = ([(tuple(t.shape), t.dtype) for t in leaves(v)] for v in (x, result))
        if given != found:
            raise ValueError(f"The function of a {type(self).__name__} must keep {given}, but it returned {found}.")
        return result


class CustomResolvent(_Custom):
    """The operator whose resolvent is ``function(x, gamma)``, such as a proximity operator.

    Args:
        function: ``(Id + γA)⁻¹x`` for a maximally monotone ``A``, each sample on its own. ``gamma`` is a tensor that
            broadcasts against ``x``; if ``x`` is a list, it has shape ``()`` or ``(batch,)``. The parameters of a
            module are learned.
        strong_monotonicity: The constant of ``A``, if it has one.
        is_subdifferential: Whether ``function`` is the proximity operator of a convex function.
    """

    def __init__(
        self,
        function: Callable[[Vector, Tensor], Vector],
        *,
        strong_monotonicity: Scalar | None = None,
        is_subdifferential: bool = False,
    ) -> None:
        super().__init__(function, is_subdifferential, strong_monotonicity=strong_monotonicity)

    def resolvent(self, x: Vector, gamma: Scalar) -> Vector:
        step = as_scalar(gamma, x)
        return self._call(x, per_sample(step, x) if isinstance(x, Tensor) else step)


class CustomForward(_Custom):
    """The single-valued monotone operator ``function(x)``, with the constants that you declare for it.

    Args:
        function: The operator, each sample on its own. The parameters of a module are learned, and the constants
            must hold for all their values.
        lipschitz: β, which it needs to serve as ``Q``.
        cocoercivity: α, which it needs to serve as ``C``. That of a gradient follows from β.
        strong_monotonicity: μ.
        is_subdifferential: Whether it is the gradient of a convex function.
    """

    def __init__(
        self,
        function: Callable[[Vector], Vector],
        *,
        lipschitz: Scalar | None = None,
        cocoercivity: Scalar | None = None,
        strong_monotonicity: Scalar | None = None,
        is_subdifferential: bool = False,
    ) -> None:
        mu = strong_monotonicity
        super().__init__(
            function, is_subdifferential, lipschitz=lipschitz, cocoercivity=cocoercivity, strong_monotonicity=mu
        )
        if mu is not None and lipschitz is not None:
            require(mu <= lipschitz, "No operator has a strong_monotonicity above its lipschitz constant.")
        if mu is not None and cocoercivity is not None:
            require(mu <= 1 / cocoercivity * (1 + 1e-6), "No operator has strong_monotonicity × cocoercivity above 1.")

    def forward(self, x: Vector) -> Vector:
        return self._call(x)
