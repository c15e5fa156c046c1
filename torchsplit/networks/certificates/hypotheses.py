"""The hypotheses of a method's theorem, with their values at one call."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from ...component import Component, Evidence
from ...iterations.core.base import Iteration, depends_on_step
from ...iterations.core.plan import Plan
from ...iterations.wrappers.base import layers_of
from ...linear.base import LinearOperator
from ...operators.base import MonotoneOperator, Zero, cocoercivity_of, lipschitz_of
from ...spaces import Vector, leaves
from .report import claim, is_positive, plain, weakest


def hypotheses_of(iteration: Iteration, plan: Plan, x0: Vector) -> list[dict[str, Any]]:
    """Those on the operators, on the steps, and on the method itself."""
    derived = ["inversion", "B_inverse"] if "B" in plan.ops.letters else ["inversion"]
    named = {name: item for name, item in plan.ops.as_dict().items() if name not in derived}
    found = [item for name, operator in named.items() for item in _on_operator(name, operator)]
    trust = weakest(*[item["evidence"] for item in found])
    for name, value, limit in zip(plan.steps._fields, plan.steps, plan.limits, strict=True):
        if value is not None:
            learnable = getattr(getattr(plan.method, name, None), "learnable", True)
            how = "for every value of its parameter" if learnable else "as checked at each call"
            limit = float("inf") if limit is None else limit
            # A limit is worked out from the operators' constants, so it is only as good as they are.
            evidence: Evidence = trust if (value < limit).all() else "unknown"
            found.append(claim(f"{name} is in range {how}", evidence, value, name=name, limit=plain(limit)))
    found += [claim(text, trust, value) for text, value in plan.method.hypotheses(plan.ops, plan.steps)]
    for layer in layers_of(iteration):
        found += [claim(text, "declared") for text in layer.assumes]
        if not is_ours(type(layer)):
            found.append(claim(f"{type(layer).__name__} is Fejér monotone in the ranges that it states", "declared"))
    return found + [claim(text, "unknown") for text in _doubts(plan, x0)]


def is_ours(kind: type) -> bool:
    """Whether a class belongs to torchsplit, so that its claims come with proofs."""
    return kind.__module__.startswith("torchsplit.")


def notes_on(plan: Plan) -> list[str]:
    """What a reader might otherwise assume."""
    notes = []
    if not plan.method.averaged:
        notes.append("This method's map is Fejér monotone, but it need not be nonexpansive.")
    if depends_on_step(plan.ops):
        notes.append(
            "A plug-and-play map stands for a different operator at each step size, so the limit depends on the step "
            "size."
        )
    if plan.method.step_moves_solution:
        notes.append("The step is part of this method's problem, so the limit depends on the step.")
    return notes


def _doubts(plan: Plan, x0: Vector) -> Iterator[str]:
    """What every theorem takes for granted, where this call may not provide it."""
    if not all(t.isfinite().all() for t in leaves(plan.advance(plan.start(x0)).point)):
        yield "the iterates are finite: the first holds NaN or infinity, so check the weights and the start"
    named = plan.ops.as_dict()
    if "B_inverse" in named:  # The form of B that the method uses.
        named["B"] = named.pop("B_inverse")
    inversion = named.pop("inversion", None)
    if inversion is not None and (doubt := inversion.doubt()):
        yield doubt
    rounding = 4 * torch.finfo(plan.steps.relaxation.dtype).eps
    for name, operator in named.items():
        if isinstance(operator, nn.Module):
            parts = _resolved_parts(operator, name in ("A", "B", "D", "V"))
            for kind in sorted(
                {type(part).__name__ for part in parts if isinstance(part, Component) and part.stops_early(rounding)}
            ):
                yield f"the errors in {name} are summable: {kind} stops at a tolerance or max_iter of its own"


def _resolved_parts(operator: nn.Module, resolved: bool) -> Iterator[nn.Module]:
    """The parts whose resolvent may be called, given whether that of ``operator`` is."""
    if resolved:
        yield operator
    passes_on = operator.resolves_parts(resolved) if isinstance(operator, MonotoneOperator) else resolved
    # `prepare` and `factor` keep some copies in tuples, where `Inexact` does not replace a tolerance.
    copies = _modules_in(tuple(value for value in vars(operator).values() if isinstance(value, tuple)))
    for part in (*operator.children(), *copies):
        yield from _resolved_parts(part, passes_on)


def _modules_in(value: Any) -> list[nn.Module]:
    if isinstance(value, tuple):
        return [module for item in value for module in _modules_in(item)]
    return [value] if isinstance(value, nn.Module) else []


def _on_operator(name: str, operator: Any) -> Iterator[dict[str, Any]]:
    if isinstance(operator, list | tuple | dict):
        for key, part in operator.items() if isinstance(operator, dict) else enumerate(operator):
            yield from _on_operator(f"{name}[{key}]", part)
    if not isinstance(operator, Component) or type(operator) is Zero:
        return
    subject, evidence = f"{name.replace('_inverse', '⁻¹')} = {type(operator).__name__}", operator.evidence()
    if isinstance(operator, LinearOperator):
        try:
            yield claim(
                f"{subject} is linear with an exact adjoint, and its norm is at most", evidence, operator.norm_bound()
            )
        except NotImplementedError:
            yield claim(f"{subject} is linear with an exact adjoint", evidence)
    elif isinstance(operator, MonotoneOperator):
        role = {"BC": "C", "DC": "C", "BQ": "Q", "DQ": "Q", "R": "Q", "D": "B"}.get(name, name[0])
        if role in "CD" and is_positive(cocoercivity_of(operator)):
            yield claim(f"{subject} is cocoercive", evidence, cocoercivity_of(operator), label="α =")
        elif role in "QD" and lipschitz_of(operator) is not None:
            yield claim(f"{subject} is monotone and Lipschitz", evidence, lipschitz_of(operator), label="constant β =")
        elif role in "UK":
            yield claim(f"{subject} is monotone and single-valued", evidence)
        elif operator.has_resolvent or operator.has_forward:
            yield claim(f"{subject} is maximally monotone: its resolvent is firmly nonexpansive", evidence)
        else:  # A sum of set-valued terms, which only a user's solver takes, need not be maximal.
            yield claim(f"{subject} is maximally monotone", weakest(evidence, "declared"))
        if is_positive(operator.strong_monotonicity):
            yield claim(f"{subject} is strongly monotone", evidence, operator.strong_monotonicity, label="μ =")
    else:
        yield claim(f"{subject} fits its role", evidence)
