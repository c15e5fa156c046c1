"""A method's problem as data."""

from enum import Enum
from typing import Self


class Term(Enum):
    """A monotone term, with the letters of its operators."""

    A = "Ax"
    B = "Bx"
    C = "Cx"
    Q = "Qx"
    LB = "L*B(Lx)"
    LBD = "L*(B □ D)(Lx)"


class Inclusion(str):
    """The problem that zero lies in a sum of terms. It is also its own formula, as a string.

    Example:
        >>> from torchsplit.iterations import Inclusion, Term
        >>> Inclusion(Term.A, Term.C)
        '0 ∈ Ax + Cx'
    """

    terms: tuple[Term, ...]

    def __new__(cls, *terms: Term) -> Self:
        inclusion = super().__new__(cls, "0 ∈ " + " + ".join(term.value for term in terms))
        inclusion.terms = terms
        return inclusion

    def __getnewargs__(self) -> tuple[Term, ...]:  # type: ignore[override]
        return self.terms


def terms_of(problem: str) -> tuple[Term, ...]:
    """The terms of a problem, or none if it is no such sum. A user's method may spell an `Inclusion` out."""
    if isinstance(problem, Inclusion):
        return problem.terms
    terms = tuple(term for term in Term if term.value in problem)
    spelled = sorted(problem.removeprefix("0 ∈ ").removesuffix(" = 0").split(" + "))
    return terms if spelled == sorted(term.value for term in terms) else ()
