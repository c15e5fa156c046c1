"""Terms that are not monotone alone, in a problem whose sum is.

A weak term is a gradient with an attribute ``deficit``, a number ρ > 0 such that adding ``ρ·Id`` makes it monotone. It
declares −ρ as its strong monotonicity, so sums and multiples work theirs out as usual. `cover` takes that ``ρ·Id``
from the other terms. The problem stays the same, and every operator that the method sees is monotone.
"""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..checks import require, show
from ..spaces import Scalar, Vector, add_scaled, as_scalar, scale
from .arithmetic import Scaled, Sum
from .base import MonotoneOperator, lipschitz_of
from .inner.iterated import Explicit

REMEDY = (
    "Add a data term that is strongly monotone enough, as in C=LeastSquares(Identity(), y) + prior, lower the prior's "
    "weight, or use a prior with amplification=1. A pretrained model does this itself if you give it the operator."
)


def is_weak(A: Any) -> bool:
    """Whether an operator, or a list of them, holds a weak term that nothing covers yet."""
    if isinstance(A, list | tuple | nn.ModuleList):
        return any(is_weak(part) for part in A)
    if not isinstance(A, MonotoneOperator) or type(A) is Covered:
        return False
    # A user's own operator answers for its parts.
    ours = type(A).__module__.startswith("torchsplit.")
    return bool(vars(A).get("deficit")) or (ours and any(is_weak(part) for part in A._modules.values()))


def cover(given: dict[str, Any], letters: Sequence[str], x: Vector, owner: str) -> dict[str, Any]:
    """The operators of the same problem, each of them monotone, or an error if their sum is not proved to be.

    Args:
        given: the operators, by letter.
        letters: those that are plain terms of the problem, between which a multiple of the identity may move.
        x: an input.
        owner: for errors.
    """
    weak = [letter for letter, A in given.items() if is_weak(A)]
    for letter in weak:
        A = given[letter]
        if letter not in letters or not isinstance(A, MonotoneOperator) or not all(map(_is_plain, _terms(A))):
            raise ValueError(
                f"{owner} got a prior with an amplification above 1 in {letter}, where the problem is not proved "
                f"monotone. Give it as a plain term, alone or added to smooth terms. {REMEDY}"
            )
    if not weak:
        return given
    spare = {letter: _spare(given[letter], letter in weak or letter in "CQ") for letter in letters if letter in given}
    have = {letter: as_scalar(mu, x) for letter, mu in spare.items() if mu is not None}
    owed = sum((-have[letter]).clamp_min(0) for letter in weak)
    total: Any = sum(have.values())
    require(
        total >= 0,
        f"{owner} needs the sum of its terms to be monotone, and with a prior whose amplification is above 1 this one "
        "is not proved to be.",
        lambda: f"The other terms fall short by {show((-total).clamp_min(0).max())} in strong monotonicity. {REMEDY}",
    )
    if len(have) == 1:
        return given | {weak[0]: Covered(given[weak[0]])}
    covered = dict(given)
    for letter, mu in have.items():
        lent = torch.minimum(mu.clamp_min(0), owed)  # type: ignore[arg-type]
        owed, shift = owed - lent, (-mu).clamp_min(0) - lent
        smooth = letter in weak or letter in "CQ"
        covered[letter] = Covered(given[letter], shift) if smooth else given[letter] + _Multiple(shift)
    return covered


def _terms(A: MonotoneOperator) -> list[MonotoneOperator]:
    return A.summands or [A]


def _is_plain(A: MonotoneOperator) -> bool:
    """Whether a term is smooth, and if weak, then a multiple of a prior."""
    if type(A) is Scaled:
        return _is_plain(A.operator)
    return bool(vars(A).get("deficit")) or (not is_weak(A) and A.has_forward and lipschitz_of(A) is not None)


def _spare(A: Any, evaluated: bool) -> Scalar | None:
    """How much of the identity can be taken from ``A``. A resolvent stays exact only if that is a term of its own."""
    if not isinstance(A, MonotoneOperator):
        return None
    if evaluated:
        return A.strong_monotonicity if A.has_forward and lipschitz_of(A) is not None else None
    slopes = [term.slope for term in (A.operators if type(A) is Sum else [A]) if term.slope is not None]
    return sum(slopes) if slopes else None


class Covered(Explicit):
    """A smooth operator plus ``shift·Id``, which `cover` has shown to be monotone."""

    shift: Tensor | None

    def __init__(self, operator: MonotoneOperator, shift: Tensor | None = None) -> None:
        super().__init__()
        self.operator = operator
        self.hold("shift", shift)
        self._is_gradient = all(term.is_subdifferential or is_weak(term) for term in _terms(operator))

    def prepare(self, x: Vector) -> Self:
        return self.replace(operator=self.operator.prepare(x))

    def forward(self, x: Vector) -> Vector:
        return self.operator(x) if self.shift is None else add_scaled(self.operator(x), self.shift, x)

    @property
    def is_subdifferential(self) -> bool:
        return self._is_gradient

    @property
    def lipschitz(self) -> Scalar:
        beta: Any = lipschitz_of(self.operator)
        return beta if self.shift is None else beta + self.shift.abs()

    @property
    def strong_monotonicity(self) -> Scalar | None:
        mu: Any = self.operator.strong_monotonicity
        return mu if self.shift is None else (mu + self.shift).clamp_min(0)

    @property
    def summands(self) -> list[MonotoneOperator]:
        return _terms(self.operator) + ([] if self.shift is None else [_Multiple(self.shift)])

    def term_size(self, x: Vector) -> Tensor:
        return sum(term.term_size(x) for term in self.summands)  # type: ignore[return-value]


class _Multiple(MonotoneOperator):
    """``x ↦ shift·x`` as a term of a sum that is monotone, though ``shift`` may be negative."""

    is_subdifferential = is_entrywise = True
    shift: Tensor

    def __init__(self, shift: Tensor) -> None:
        super().__init__()
        self.hold("shift", shift)

    def forward(self, x: Vector) -> Vector:
        return scale(self.shift, x)

    @property
    def slope(self) -> Tensor:
        return self.shift

    @property
    def strong_monotonicity(self) -> Tensor:
        return self.shift

    @property
    def lipschitz(self) -> Tensor:
        return self.shift.abs()
