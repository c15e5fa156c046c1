"""One row of the table of methods."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Case:
    """A method on a problem.

    Attributes:
        name: the test's id.
        method: makes the iteration, with no operators, from the keywords ``step``, ``dual_step`` and ``relaxation``.
        operators: makes the call's operators from a `Data`.
        reference: returns the primal solution and the dual one (or ``None``) on ``data()``, found independently.
        loop: the paper's loop, as a generator of ``x₁, x₂, …`` from ``(data, x0, γ, σ, λ)``.
        start: makes a start from a tensor of shape ``(batch, 5)``.
    """

    name: str
    method: Callable
    operators: Callable
    reference: Callable
    loop: Callable
    start: Callable = lambda x: x
