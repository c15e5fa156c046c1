"""Recovery of a signal from linear or nonlinear observations."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from ..iterations.core.roles import Linear, Monotone
from ..iterations.methods.forward_backward import ForwardBackward
from ..linear.base import LinearOperator
from ..operators.arithmetic import Scaled, Sum
from ..operators.base import MonotoneOperator
from ..operators.calculus.composite import Composite
from ..operators.closed_forms.least_squares import LeastSquares
from ..operators.closed_forms.losses import Constant
from ..operators.custom import CustomForward
from ..spaces import Scalar, Vector
from .terms import listed, maps, one_each


def proximal_landweber(
    A: Monotone, H: LinearOperator, y: Vector, *, weight: Scalar = 1.0, **steps: Any
) -> ForwardBackward:
    """Minimise ``φ(x) + (weight/2)‖Hx − y‖²``, where ``A = ∂φ`` (Combettes 2024, Example 5.19).

    The example is ``step=1``. The ranges are those of `ForwardBackward`, which need no rescaling of ``H``.

    Args:
        A: ``∂φ``.
        H: The linear map.
        y: The data.
        weight: A number, or one for each sample, at least 0.
        **steps: ``step`` and ``relaxation``, as the method that is returned takes them.
    """
    return ForwardBackward(A=A, C=LeastSquares(H, y, weight=weight), **steps)


def projected_landweber(constraint: Monotone, H: LinearOperator, y: Vector, **steps: Any) -> ForwardBackward:
    """Minimise ``‖Hx − y‖`` over a closed convex set (Combettes 2024, Proposition 8.10).

    Args:
        constraint: The set.
        H: The linear map.
        y: The data.
        **steps: ``step`` and ``relaxation``, as the method that is returned takes them.
    """
    return proximal_landweber(constraint, H, y, **steps)


def nonlinear_observations(
    F: Callable[[Tensor], Tensor] | Sequence[Callable[[Tensor], Tensor]],
    r: Tensor | Sequence[Tensor],
    L: Linear = None,
    *,
    weights: Scalar | Sequence[Scalar] = 1.0,
    constraint: Monotone = None,
    **steps: Any,
) -> ForwardBackward:
    """Find ``x`` with ``Fₖ(Lₖx) = rₖ``, as from clipped or thresholded data (Combettes 2024, Example 5.12).

    It solves the variational inequality of ``Σ ωₖ Lₖ*(Fₖ(Lₖx) − rₖ)``, which has the same solutions if there are any.

    Args:
        F: a cocoercive operator, or a function that you declare to be firmly nonexpansive, or a list of these.
        r: an observation for each.
        L: a linear map for each; the identity if omitted.
        weights: the ``ωₖ``.
        constraint: a closed convex set, which the paper takes to be a subspace.
        **steps: ``step`` and ``relaxation``, as the method that is returned takes them.
    """
    functions = listed(F, "F")
    count = len(functions)
    rows = zip(
        functions,
        one_each(r, count, "r"),
        maps(L, count, "nonlinear_observations"),
        one_each(weights, count, "weights"),
        strict=True,
    )
    terms = []
    for function, seen, linear, weight in rows:
        sensor = function if isinstance(function, MonotoneOperator) else CustomForward(function, cocoercivity=1.0)
        terms.append(Scaled(Composite(sensor + Constant(_negated(seen)), linear), weight))
    return ForwardBackward(A=constraint, C=Sum(terms), **steps)


def _negated(r: Any) -> Any:
    if not isinstance(r, Tensor):
        raise TypeError(f"An observation must be a tensor, not {type(r).__name__}.")
    return -r
