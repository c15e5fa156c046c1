"""The operators of one call to a block-iterative method, checked and prepared block by block."""

from functools import reduce
from operator import mul
from typing import Any

import torch
from torch import Tensor

from ...checks import require
from ...linear.base import Identity, LinearOperator
from ...operators.base import MonotoneOperator, Zero, cocoercivity_of, lipschitz_of
from ...operators.calculus.product import Product
from ...spaces import Scalar, Vector, as_scalar, leaves, real_dtype, root
from ..core.ranges import finite_or
from ..core.roles import Operators, is_list
from ..methods.projective import NormEstimate
from .block_matrix import BlockMatrix
from .errors import naming
from .layout import Space
from .steps import Choice, own_step
from .system import System

PRIMAL = ("A", "C", "Q")
DUAL = ("B", "BC", "BQ", "D", "DC", "DQ")
BALANCED = 4.0


def check_blocks(method: str, letter: str, given: Any) -> None:
    """Refuse what does not fit a role."""
    if letter == "L":
        if not isinstance(given, BlockMatrix):
            BlockMatrix(given)
    elif letter == "R":
        _check_operator(method, "R", "Q", given)
    elif not is_list(given) or len(given) == 0:
        found = "an empty list" if is_list(given) else type(given).__name__
        raise TypeError(f"{method} needs a list as {letter}, with an operator or None for each block, not {found}.")
    else:
        for j, operator in enumerate(given):
            if operator is not None:
                _check_operator(method, f"{letter}[{j}]", letter[-1], operator)


def _check_operator(method: str, place: str, kind: str, operator: Any) -> None:
    name = type(operator).__name__
    if not isinstance(operator, MonotoneOperator):
        raise TypeError(f"{method} needs a MonotoneOperator as {place}, not {name}.")
    if kind not in "CQ":
        if not operator.has_resolvent:
            raise ValueError(
                f"{method} uses {place} through its resolvent, but {name} has none. "
                "Give it to SaddleSplitting as a cocoercive or Lipschitz term: C, Q, BC or BQ."
            )
    elif not operator.has_forward or lipschitz_of(operator) is None:
        raise ValueError(
            f"{method} evaluates {place}, but {name} is not single-valued with a Lipschitz constant. "
            "If it has a resolvent, give it as A, B or D."
        )
    elif kind == "C":
        alpha = cocoercivity_of(operator)
        message = f"{method} needs a cocoercive {place}, but {name} is only Lipschitz."
        require(alpha is not None and alpha > 0, f"{message} Give it as {place.replace('C', 'Q')}.")


class Problem(Operators):
    """`Operators` in which each letter is the product of the operators given, beside the same block by block.

    Attributes:
        terms: for each letter, an operator or ``None`` for each block.
        primal_spaces: those of the ``xᵢ``.
        dual_spaces: those of the ``Σᵢ L[k, i] xᵢ``.
        norms: a triple ``(k, i, ‖L[k, i]‖)`` for each map. They only guide defaults, so an estimate will do.
    """

    choices: dict[str, Choice]
    balance: Scalar
    system: System
    length: Tensor | None = None

    def __init__(self, method: str, given: dict[str, Any], x0: Vector) -> None:
        if isinstance(x0, Tensor):
            raise TypeError(f"The start of {method} is a list with one tensor for each primal block. Pass [x0].")
        first = leaves(x0)[0]
        if any(t.device != first.device or real_dtype(t) != real_dtype(first) for t in leaves(x0)):
            found = ", ".join(sorted({f"{t.dtype} on {t.device}" for t in leaves(x0)}))
            raise ValueError(f"The blocks of the start must share a device and a precision, but it has {found}.")
        L = _matrix(method, given, len(x0)).prepare(x0)
        with torch.no_grad():
            images = L(x0)
        self.like = first.real if first.is_complex() else first
        self.x_space, self.dual_spaces = Space(x0), [Space(image) for image in images]
        self.primal_spaces: Any = self.x_space.parts
        self.terms: dict[str, list[Any]] = {}
        products: dict[str, Any] = {}
        for letter in PRIMAL + DUAL:
            likes = x0 if letter in PRIMAL else images
            self.terms[letter] = [None] * len(likes)
            for j, operator in enumerate(given.get(letter, ())):
                if operator is not None:
                    with naming(f"{letter}[{j}]"):
                        self.terms[letter][j] = operator.prepare(likes[j])
            if letter in given:
                products[letter] = Product([Zero() if term is None else term for term in self.terms[letter]])
        self.matrix, self.nonlinear = L, given["R"].prepare(x0) if "R" in given else None
        self.norms = [(k, i, _norm(entry, x0[i])) for k, i, entry in L.entries()]
        products.update({"L": L} if self.norms else {})
        super().__init__(products if self.nonlinear is None else {**products, "R": self.nonlinear})

    def strengths(self) -> tuple[list[Scalar], list[Scalar]]:
        """The norm of each column and of each row of ``L``, roughly, or 1 for one that vanishes."""
        primal: list[Any] = [0.0] * len(self.primal_spaces)
        dual: list[Any] = [0.0] * len(self.dual_spaces)
        for k, i, norm in self.norms:
            primal[i], dual[k] = primal[i] + norm**2, dual[k] + norm**2
        return [finite_or(square, 1.0) ** 0.5 for square in primal], [finite_or(square, 1.0) ** 0.5 for square in dual]

    def unit(self) -> Scalar:
        """A factor on all operators that makes the multipliers about as large as the primal variables.

        A Euclidean cut moves both by like amounts, so otherwise the larger crawls. A problem that is within a factor
        of `BALANCED` of that is left as it is.
        """
        columns, rows = self.strengths()
        units = []
        for letter, operators in self.terms.items():
            for j, operator in enumerate(operators):
                step = own_step(operator)
                if step is not None:
                    units.append(step * columns[j] if letter in PRIMAL else step / rows[j])
        if not units or not rows:
            return 1.0
        unit = as_scalar(reduce(mul, [value ** (1 / len(units)) for value in units]), self.like)
        return unit / unit.clamp(1 / BALANCED, BALANCED)

    @torch.no_grad()
    def scaled_norm(self) -> Tensor:
        """A bound on ``‖Γ^½ L Γ^½‖``, where ``Γ`` holds the steps: Schur's test on the matrix of the maps' norms."""
        blocks, m = self.system.blocks, self.system.primal_count
        sums = [as_scalar(0.0, self.like)] * len(blocks)
        for k, i, norm in self.norms:
            entry = norm * (blocks[i].steps[-1] * blocks[m + k].steps[-1]).sqrt()
            sums[i], sums[m + k] = sums[i] + entry, sums[m + k] + entry
        return root(reduce(torch.maximum, sums[:m]) * reduce(torch.maximum, sums[m:], torch.zeros_like(sums[0])))


def _matrix(method: str, given: dict[str, Any], m: int) -> BlockMatrix:
    """``L``, once the lengths of the lists and its keys are known to agree."""
    for letter in PRIMAL:
        if letter in given and len(given[letter]) != m:
            raise ValueError(f"{method} has {len(given[letter])} operators as {letter}, but the start has {m} blocks.")
    counts = {letter: len(given[letter]) for letter in DUAL if letter in given}
    if len(set(counts.values())) > 1:
        found = ", ".join(f"{letter} has {count}" for letter, count in counts.items())
        raise ValueError(f"{method} needs one entry for each dual block in each of these lists, but {found}.")
    p, L = max([0, *counts.values()]), given.get("L")
    if L is None:
        if p > 0 and m > 1:
            raise ValueError(f"{method} needs L, a dict keyed (k, i), to couple {m} primal blocks to its dual blocks.")
        L = {(k, 0): Identity() for k in range(p)}
    L = L if isinstance(L, BlockMatrix) else BlockMatrix(L)
    for k, i in L.pairs:
        if k >= p or i >= m:
            raise ValueError(
                f"L has the key {(k, i)}, but there are {p} dual and {m} primal blocks. "
                "A key is (k, i): the index into B, then that into A, both from 0."
            )
    missing = set(range(p)) - {k for k, _ in L.pairs}
    if missing:
        raise ValueError(f"L has no key ({min(missing)}, i), so nothing reaches dual block {min(missing)}.")
    return L


def _norm(L: LinearOperator, like: Vector) -> Scalar:
    try:
        return L.norm_bound()
    except NotImplementedError:
        return NormEstimate(L, like)()
