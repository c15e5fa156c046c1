"""Which theorem applies to a network, on what evidence, and what follows."""

import warnings
from typing import Any

import torch
from torch import nn

from ...component import Evidence
from ...iterations.core.base import Iteration, as_start, depends_on_step
from ...iterations.core.plan import Plan
from ...iterations.wrappers.base import layers_of
from ...iterations.wrappers.haugazeau import Haugazeau
from ...precision import full_precision
from ...spaces import Vector, as_vector, leaves
from ..engine.shortfall import ConvergenceWarning
from ..equilibrium import Equilibrium
from ..unrolled import Unrolled
from .hypotheses import hypotheses_of, is_ours, notes_on
from .report import Certificate, claim, plain, weakest
from .stability import Terms


@torch.no_grad()
def certify(net: nn.Module, x0: Vector, *arguments: Any, **operators: Any) -> Certificate:
    """Report the theorem that covers a network at this call, its hypotheses with their values, and what follows.

    Where an error bound applies, this runs the network once. For a bare iteration, that is a default `Equilibrium`.

    Args:
        net: an `Iteration`, an `Unrolled`, an `Equilibrium`, or a pretrained restorer.
        x0: the start, or a restorer's measurement.
        *arguments: a restorer's other arguments.
        **operators: the keywords of the network's call.
    """
    stage = getattr(net, "problem", None)
    if callable(stage):
        network, x0, operators = stage(x0, *arguments, **operators)
        report = certify(network, x0, **operators)
        report["network"] = f"The last stage of {type(net).__name__}, {report.network}"
        word = "" if is_ours(type(net)) else ", as declared and not checked"
        report.notes.insert(0, f"The model as a whole{word}: {net.guarantee}")
        return report
    network = Equilibrium(net) if isinstance(net, Iteration) else net
    if arguments or not isinstance(network, Unrolled | Equilibrium):
        raise TypeError(
            f"certify takes an Iteration, Unrolled or Equilibrium with its operators as keywords, or a restorer. "
            f"Got {type(net).__name__} and {len(arguments)} more positional arguments."
        )
    x0 = as_start(x0)
    with full_precision(leaves(x0)[0].device):
        return _certify(network, type(net).__name__, x0, operators)


def _certify(network: Unrolled | Equilibrium, kind: str, x0: Vector, operators: dict[str, Any]) -> Certificate:
    unrolled = isinstance(network, Unrolled)
    layers = list(network.layers)
    plans = network.bind(x0, **operators) if isinstance(network, Unrolled) else [layers[0].bind(x0, **operators)]
    hypotheses, margins = _collect(layers, plans, x0)
    if not is_ours(type(network)):
        hypotheses.append(claim(f"{kind} returns what its layers give, unchanged", "declared"))
    status = weakest(*[item["evidence"] for item in hypotheses])
    parts, terms = layers_of(layers[-1]), Terms(plans[-1], x0)
    conclusions, notes = [], notes_on(plans[-1])
    error = gain = None
    if status != "unknown":
        conclusions = _convergence(layers, plans, unrolled, terms, status)
        whose = "the last layer's solution" if len(layers) > 1 else "the solution"
        fixed_problem = not depends_on_step(plans[-1].ops)
        if not fixed_problem:
            notes.append("No error bound: a plug-and-play problem moves with the step.")
        elif terms.can_bound_error():
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                error = terms.error_bound(as_vector(network(x0, **operators)))
            conclusions.append(
                claim(f"The output's distance from {whose} is at most", status, error, name="error_bound")
            )
        else:
            notes.append("No error bound: that needs a strongly monotone term, and all terms but one single-valued.")
        found = None if unrolled else terms.gain()
        if found is not None:
            gain, firm = found
            text = f"With all other operators held fixed, the solution is {'firmly nonexpansive and ' * firm}Lipschitz"
            conclusions.append(claim(f"{text} in the measurement", status, gain, name="lipschitz"))
    if status == "unknown" or not terms.has_unique_solution():
        notes.append("A solution must exist, and nothing here shows that one does.")
    if unrolled:
        notes.append(f"The output is iterate {network.depth}, not a solution.")
    if len(layers) > 1:
        notes.append("The layers are untied: no theorem says that they approach one point or solve one problem.")
    notes.append("These statements are about exact arithmetic.")
    return Certificate(
        network=kind,
        method=" of ".join(type(part).__name__ for part in parts),
        problem=parts[-1].problem or "its own problem",
        theorem="; with ".join(part.theorem or "none stated" for part in reversed(parts)),
        status=status,
        hypotheses=hypotheses,
        conclusions=conclusions,
        error_bound=plain(error),
        lipschitz=plain(gain),
        margins=margins,
        notes=notes,
    )


def _collect(layers: list[Iteration], plans: list[Plan], x0: Vector) -> tuple[list[dict[str, Any]], dict[str, float]]:
    """The hypotheses of all layers, those that they share only once, and the least margin of each step."""
    each = [hypotheses_of(layer, plan, x0) for layer, plan in zip(layers, plans, strict=True)]
    shared = [item for item in each[0] if all(item in items for items in each)]
    own = [
        {**item, "statement": f"Layer {n + 1}: {item['statement']}"}
        for n, items in enumerate(each)
        for item in items
        if item not in shared
    ]
    margins: dict[str, float] = {}
    for plan in plans:
        for name, value, limit in zip(plan.steps._fields, plan.steps, plan.limits, strict=True):
            if value is not None and limit is not None and torch.as_tensor(limit).isfinite().any():
                margins[name] = min(margins.get(name, 1.0), float((1 - value / limit).min()))
    return shared + own, margins


def _convergence(
    layers: list[Iteration], plans: list[Plan], unrolled: bool, terms: Terms, status: Evidence
) -> list[dict[str, Any]]:
    conclusions = []
    unique = terms.has_unique_solution()
    if unique:
        problem = "The last layer's problem" if len(layers) > 1 else "The problem"
        conclusions.append(claim(f"{problem} has exactly one solution", status, name="unique_solution"))
    strong = any(isinstance(part, Haugazeau) for part in layers_of(layers[-1]))
    limit = "that solution" if unique else "a solution, if one exists"
    if len(layers) == 1:
        limit = "the fixed point nearest the start in the method's metric, if one exists" if strong else limit
        subject = "Run on past its depth, the network converges" if unrolled else "The iterates converge"
        conclusions.append(claim(f"{subject} to {limit}", status, name="convergence"))
    elif not strong:  # Earlier layers with other operators may have cut the solution off.
        text = f"If the last layer is repeated, it converges on its own problem to {limit}"
        conclusions.append(claim(text, status, name="last_layer_convergence"))
    if unrolled and all(_is_nonexpansive(layer, plan) for layer, plan in zip(layers, plans, strict=True)):
        text = "With all operators held fixed, the network is nonexpansive in its start"
        conclusions.append(claim(text, status, name="nonexpansive"))
    return conclusions


def _is_nonexpansive(layer: Iteration, plan: Plan) -> bool:
    """An averaged map on ``x`` itself, in the Euclidean metric, with no wrapper and no memory."""
    own = [getattr(type(layer), hook) is getattr(Iteration, hook) for hook in ("start", "read", "metric")]
    # A method owes only its Fejér inequality, so a user's class must say for itself that it is averaged too.
    theirs = [kind for kind in type(layer).__mro__ if not is_ours(kind)]
    stated = is_ours(type(layer)) or any("averaged" in vars(kind) for kind in theirs)
    return layer.averaged and stated and plan.memoryless and all(own)
