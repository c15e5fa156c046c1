"""The hypotheses of a method's theorem, with their values at one call."""

from collections.abc import Iterator
from typing import Any

from ..component import Component, Evidence
from ..iterations.base import Iteration, depends_on_step
from ..iterations.plan import Plan
from ..iterations.wrapper import layers_of
from ..linear.base import LinearOperator
from ..operators.base import MonotoneOperator, Zero, cocoercivity_of, lipschitz_of
from .report import claim, plain, weakest


def hypotheses_of(iteration: Iteration, plan: Plan) -> list[dict[str, Any]]:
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
    conditions = getattr(plan.method, "hypotheses", None)
    found += [claim(text, trust, value) for text, value in (conditions(plan.ops, plan.steps) if conditions else [])]
    for layer in layers_of(iteration):
        found += [claim(text, "declared") for text in getattr(layer, "assumes", ())]
        if not type(layer).__module__.startswith("torchsplit."):
            found.append(claim(f"{type(layer).__name__} is Fejér monotone in the ranges that it states", "declared"))
    return found


def notes_on(plan: Plan) -> list[str]:
    """What a reader might otherwise assume."""
    notes = []
    if not plan.method.averaged:
        notes.append("This method's map is Fejér monotone, but it need not be nonexpansive.")
    if depends_on_step(plan.ops):
        notes.append(
            "A plug-and-play map is the resolvent of another operator at each step, so the limit depends on it."
        )
    if plan.method.step_moves_solution:
        notes.append("The step is part of this method's problem, so the limit depends on it.")
    return notes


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
        if role in "CD" and cocoercivity_of(operator) is not None:
            yield claim(f"{subject} is cocoercive", evidence, cocoercivity_of(operator))
        elif role in "QD" and lipschitz_of(operator) is not None:
            yield claim(f"{subject} is monotone and Lipschitz", evidence, lipschitz_of(operator))
        elif role in "UK":
            yield claim(f"{subject} is monotone and single-valued", evidence)
        else:
            yield claim(f"{subject} is maximally monotone: its resolvent is firmly nonexpansive", evidence)
        mu = operator.strong_monotonicity
        if mu is not None and bool(mu > 0 if isinstance(mu, float | int) else (mu > 0).all()):
            yield claim(f"{subject} is strongly monotone", evidence, mu)
    else:
        yield claim(f"{subject} fits its role", evidence)
