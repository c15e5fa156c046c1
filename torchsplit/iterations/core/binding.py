"""From a method and the arguments of a call to a `Plan`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...component import pinned, replaced
from ...operators.base import MonotoneOperator, keeps_step
from ...operators.weak import cover, is_weak
from ...precision import full_precision
from ...spaces import Vector, as_lists, as_vector, blockwise, leaves, reciprocal
from .inclusion import terms_of
from .plan import Plan, Steps
from .ranges import Ranged, Unconstrained, finite_or, inside
from .refinements import Refinements
from .roles import Operators, Prepared, depends_on_step, prepare_once
from .watch import Call, report

STEPS = ("step", "dual_step", "relaxation")


class Binding(Refinements):
    """The engine's part of `Iteration`: it gathers a call's operators, checks them, and chooses the steps."""

    def forward(self, x: Vector, **operators: Any) -> Vector:
        """The primal iterate after one iteration from ``x``. To carry a dual variable along, use `bind`."""
        x = as_start(x)
        with full_precision(leaves(x)[0].device):
            plan = self.bind(x, **operators)
            output = plan.read(plan.advance(plan.start(x)))
            report(lambda: Call(self, [self], [plan], x, lambda: output, 1))
        return as_lists(output)

    def bind(self, x0: Vector, **operators: Any) -> Plan:
        """Check the operators, work out the steps, and return the `Plan` that iterates on inputs like ``x0``."""
        method, operators = pinned_call(self, operators)
        return method.build(as_start(x0), operators, [], implicit=False)

    def takes(self, keyword: str) -> bool:
        """Whether a call may give this operator or step."""
        return keyword in (*self.roles, *self.step_names, "relaxation")

    def build(self, x0: Vector, operators: dict[str, Any], prepared: Prepared, implicit: bool) -> Plan:
        """`bind` for networks. A true zero does not depend on the steps, so ``implicit`` detaches them."""
        if any(name in operators and self.takes(name) for name in STEPS):
            twin, operators = with_steps(self, operators, [name for name in STEPS if self.takes(name)])
            return twin.build(x0, operators, prepared, implicit)
        given = self.gather(operators)
        if is_weak(list(given.values())):
            given = cover(given, self._plain_terms(), x0, type(self).__name__)
        for letter in ("C", "Q"):
            if letter in given:
                # Checking these reads their constants, which are worked out once they are prepared.
                plain = isinstance(given[letter], MonotoneOperator) and isinstance(x0, Tensor)
                self.check_operator(letter, prepare_once(given[letter], x0, prepared) if plain else given[letter])
        ops = self.prepare(given, x0, prepared)
        detach = implicit and not (self.step_moves_solution or depends_on_step(ops))
        with torch.set_grad_enabled(torch.is_grad_enabled() and not detach):
            held = self._held_steps(ops)
            chooser = with_steps(self, dict.fromkeys(held, Unconstrained(torch.zeros(()))), held)[0] if held else self
            steps, limits, defaults = chooser.choose_steps(ops, x0)
            steps = self._make_room(ops, steps)
            limit = self.relaxation_limit(ops, steps)
            default = inside(self.default_relaxation(limit), limit)
            relaxation = self.relaxation(limit, default, x0, type(self).__name__)
            for name in held:  # A zero gradient rather than none, which distributed training would wait for.
                relaxation = relaxation + 0 * getattr(self, name).raw.nan_to_num().to(relaxation)
        steps = Steps(steps.step, steps.dual_step, relaxation)
        if detach:
            steps = Steps(*[None if value is None else value.detach() for value in steps])
        limits = Steps(limits.step, limits.dual_step, limit)
        return self.plan(self.factor(ops, steps), steps, limits, Steps(defaults.step, defaults.dual_step, default))

    def gather(self, operators: dict[str, Any]) -> dict[str, Any]:
        """The model's operators and the call's, all but ``C`` and ``Q`` checked."""
        name = type(self).__name__
        given = {letter: getattr(self, letter) for letter in self.roles if getattr(self, letter, None) is not None}
        for letter, operator in operators.items():
            if letter not in list(self.roles):
                raise TypeError(f"{name} takes the operators {', '.join(self.roles)}, but got {letter}=....")
            if operator is not None:
                given[letter] = self._sum(letter, given[letter], operator) if letter in given else operator
        for letter in self.required:
            if letter not in given:
                raise ValueError(f"{name} needs {letter}. Give it to the constructor or to the call.")
        for letter, operator in given.items():
            if letter not in ("C", "Q"):
                self.check_operator(letter, operator)
        return given

    def choose_steps(self, ops: Operators, x0: Vector) -> tuple[Steps, Steps, Steps]:
        """The values, limits and defaults of the steps, the relaxation aside."""
        if not self.step_names:
            return Steps(), Steps(), Steps()
        limit = self.step_limit(ops)
        default = inside(self.default_step(ops), limit)
        narrow = any(getattr(getattr(ops, letter, None), "natural_step", None) is not None for letter in "AB")
        return Steps(self.step(limit, default, x0, type(self).__name__, narrow)), Steps(limit), Steps(default)

    def _held_steps(self, ops: Operators) -> list[str]:
        """The steps that were left to be learned, if an operator asks that they stay where they start."""
        if not any(keeps_step(getattr(ops, letter, None)) for letter in "AB"):
            return []
        return [name for name in self.step_names if "raw" in getattr(self, name)._parameters]

    def _plain_terms(self) -> list[str]:
        """The letters whose operators are simply added up in the problem, the evaluated ones first."""
        terms = [term.name for term in terms_of(getattr(self, "problem", ""))]
        return [letter for letter in "CQAB" if letter in terms]

    def _sum(self, letter: str, own: Any, given: Any) -> MonotoneOperator:
        """The model's operator plus the call's, where the role takes that sum."""
        resolved = letter == "A" or (letter == "B" and "L" not in self.roles)
        message = f"{type(self).__name__} got {letter} both in its constructor and in the call"
        if not (resolved or letter in ("C", "Q")) or not all(isinstance(A, MonotoneOperator) for A in (own, given)):
            lists = " For several terms, pass lists as B and L in one place." * (letter in ("B", "L") and not resolved)
            raise ValueError(f"{message}. Give it once.{lists}")
        total = own + given
        if resolved and not is_weak(total) and (not total.has_resolvent or total.depends_on_step):
            raise ValueError(
                f"{message}, and their sum has no resolvent. Give it once, and pass the other operator under another "
                "letter, such as B or C."
            )
        return total

    def _make_room(self, ops: Operators, steps: Steps) -> Steps:
        """Shrink learnable steps until a fixed relaxation above 1 is admissible.

        Scaling the steps by ``s ≤ 1`` leaves the gap ``g = 2 − Λ < 1`` at most ``sg``, and this ``s`` gives
        ``sg < 2 − λ``. The relaxation is still checked afterwards.
        """
        learnable = [name for name in self.step_names if getattr(self, name).learnable]
        if self.relaxation.learnable or not learnable:
            return steps
        fixed = self.relaxation.fixed
        if not isinstance(fixed, Tensor) and not 1 < fixed < 2:
            return steps
        excess = finite_or(reciprocal(2 - fixed) - 1, 0.0)
        shrink = 1 / (1 + finite_or(2 - self.relaxation_limit(ops, steps), 0.0) * excess)
        step = steps.step * shrink if "step" in learnable else steps.step
        return Steps(step, steps.dual_step * shrink if "dual_step" in learnable else steps.dual_step)


def pinned_call(owner: Any, operators: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A network or method and the operators of its call, with one value of each weight for the whole call."""
    seen: dict[int, Any] = {}
    return pinned(owner, seen), {name: pinned(value, seen) for name, value in operators.items()}


def with_steps(iteration: Any, keywords: dict[str, Any], names: Sequence[str]) -> tuple[Any, dict[str, Any]]:
    """A shallow copy of an iteration with those of the named steps that a call gives, and the call's other keywords."""
    given = {name: keywords[name] for name in names if keywords.get(name) is not None}
    for name in given:
        if not isinstance(getattr(iteration, name), Ranged):
            raise TypeError(f"{type(iteration).__name__} has a {name} for each block. Give them to its constructor.")
    twin = replaced(iteration, **{name: Ranged(name, value) for name, value in given.items()})
    return twin, {name: value for name, value in keywords.items() if name not in names}


def as_start(x0: Vector) -> Vector:
    """A starting point as a vector in full precision, or a clear error."""
    x0 = as_vector(x0)
    tensors = leaves(x0)
    if not tensors:
        raise ValueError("The start is an empty list.")
    for t in tensors:
        if not (t.is_floating_point() or t.is_complex()):
            raise TypeError(f"The start must have a floating-point or complex dtype, not {t.dtype}.")
        if t.ndim == 0 or t.shape[0] != tensors[0].shape[0] or t.shape[0] == 0:
            shapes = ", ".join(str(tuple(t.shape)) for t in tensors)
            raise ValueError(
                f"Dimension 0 of the start is the batch: not empty, and the same throughout. Got {shapes}."
            )
    return blockwise(lambda t: t.float() if t.dtype in (torch.float16, torch.bfloat16) else t, x0)
