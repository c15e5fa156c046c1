"""Which theorem applies to a network, on what evidence, and what follows."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from ...component import Evidence
from ...internals import tree_leaves
from ...iterations.core.base import Iteration, depends_on_step
from ...iterations.core.inclusion import as_posed
from ...iterations.core.plan import Plan
from ...iterations.core.watch import Call, watching
from ...iterations.wrappers.base import layers_of
from ...spaces import Vector, as_vector, leaves
from ..engine.shortfall import ConvergenceWarning
from ..equilibrium import Equilibrium
from .coverage import AROUND, CUT_SHORT, ENDS_IN, FREE, UNKNOWN, coverage, is_made_from_data
from .finite import finite_gain, last_residual, shares_taken
from .hypotheses import hypotheses_of, is_ours, notes_on
from .report import GAIN, Certificate, claim, of_module, plain, weakest
from .stability import Terms


@torch.no_grad()
def certify(net: nn.Module, x0: Any = ..., *arguments: Any, **keywords: Any) -> Certificate:
    """Report the theorem that covers a network at this call, its hypotheses with their values, and what follows.

    This runs the network once, and leaves its buffers and the random generator as they were. For a bare iteration it
    runs a default `Equilibrium`. For a module of your own, the report lists under ``networks`` each splitting network
    that the call runs, and each `Projection` or `Confined`. It claims nothing of the code around them.

    Read ``covers`` first. ``status`` says how well the theorem's hypotheses are shown, and a theorem about a limit may
    say nothing of the output at hand.

    Args:
        net: any module.
        x0: the first argument of its call, unless all are keywords.
        *arguments: the others.
        **keywords: likewise.

    Example:
        >>> y = torch.rand(1, 1, 8, 8)
        >>> net = ts.Equilibrium(ts.ForwardBackward(C=ts.learned.Ridge(1)))
        >>> ts.certify(net, y, A=ts.LeastSquares(ts.Identity(), y)).status
        'proved'
    """
    if not isinstance(net, nn.Module):
        raise TypeError(f"certify takes an nn.Module and the arguments of its call, not a {type(net).__name__}.")
    staged = callable(getattr(net, "problem", None)) and hasattr(net, "guarantee")
    arguments = arguments if x0 is ... else (x0, *arguments)
    with left_as_it_was(net), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        if states_its_own(net):
            return cast(Any, net)._certificate(*arguments, **keywords)
        if staged and _is_unchanged(net):
            network, x0, operators = cast(Any, net).problem(*arguments, **keywords)
            report = certify(network, x0, **operators)
            report["network"] = f"The last stage of {type(net).__name__}, {report.network}"
            if not is_ours(next(kind for kind in type(net).__mro__ if "problem" in vars(kind))):
                report |= {"covers": "limit", "summary": AROUND}  # Its operators may depend on y in any way.
            if getattr(net, "_stops_short", lambda _: False)(operators):
                kept = [item for item in report.conclusions if item["name"] != "error_bound"]
                report |= {"covers": "limit", "summary": CUT_SHORT, "error_bound": None, "conclusions": kept}
            word = "" if is_ours(type(net)) else ", as declared and not checked"
            report.notes.insert(0, f"The model as a whole{word}: {net.guarantee}")
            return report
        network = Equilibrium(net) if isinstance(net, Iteration) else net
        with _recording(network) as runs:
            output = network(*arguments, **keywords)
        last = runs[-1] if runs and _equal(output, runs[-1].output()) else None
        if last and last.network is network:
            return Certificate(last.report, network=type(net).__name__)
    names = {part: name for name, part in net.named_modules()}
    reports = [Certificate(run.report, name=names.get(run.network)) for run in runs]
    if last and states_its_own(last.network):  # What such a layer says of its output holds for any input.
        return of_module(type(net).__name__, reports, ENDS_IN.format(last.report.network), last.report.covers)
    summary = FREE if any(part.summary == FREE for part in reports) else AROUND if reports else UNKNOWN
    return of_module(type(net).__name__, reports, summary)


def _is_unchanged(net: nn.Module) -> bool:
    """A subclass that has its own forward, or a hook, may do anything with the result."""
    ours = is_ours(next(kind for kind in type(net).__mro__ if "forward" in vars(kind)))
    return ours and not (net._forward_hooks or net._forward_pre_hooks)


def states_its_own(net: Any) -> bool:
    """Whether this is a layer of ours that is no iteration, and so writes its own certificate."""
    return hasattr(net, "_certificate") and _is_unchanged(net)


class _Run(NamedTuple):
    network: Any
    output: Callable[[], Vector]
    report: Certificate


@contextmanager
def _recording(net: nn.Module) -> Iterator[list[_Run]]:
    """The splitting networks that run in the block. A layer that states its own certificate stands for those inside."""
    runs: list[_Run] = []
    marks: list[int] = []

    def record(layer: Any, arguments: tuple[Any, ...], keywords: dict[str, Any], output: Any) -> None:
        with watching(None):
            report, kept = layer._certificate(*arguments, **keywords), [t.clone() for t in tree_leaves(output)]
        runs[marks.pop() :] = [_Run(layer, lambda: as_vector(kept), report)]

    with ExitStack() as stack:
        for layer in list(filter(states_its_own, net.modules())):
            stack.enter_context(layer.register_forward_pre_hook(lambda *_: marks.append(len(runs))))
            stack.enter_context(layer.register_forward_hook(record, with_kwargs=True))
        stack.enter_context(watching(lambda call: runs.append(_Run(call.network, call.output, _certify(call)))))
        yield runs


@contextmanager
def left_as_it_was(net: nn.Module) -> Iterator[None]:
    """A call in training mode moves buffers, such as a spectral norm's, so the next would see other weights."""
    buffers = [(t, t.clone()) for t in net.buffers() if not nn.parameter.is_lazy(t) and t.layout == torch.strided]
    compiled = torch.compiler.set_stance("force_eager") if "torch._dynamo" in sys.modules else nullcontext()
    try:
        with torch.random.fork_rng(devices={t.device for t in net.parameters() if t.is_cuda}), compiled:
            yield
    finally:
        for t, kept in buffers:
            if not t.equal(kept):
                t.data.copy_(kept)


def _equal(output: Any, expected: Vector) -> bool:
    """Whether no hook or subclass has changed what the layers gave."""
    found, wanted = tree_leaves(output), leaves(expected)
    return len(found) == len(wanted) and all(
        isinstance(u, Tensor)
        and (u.shape, u.dtype) == (v.shape, v.dtype)
        and torch.allclose(u, v, 0, 0, equal_nan=True)
        for u, v in zip(found, wanted, strict=True)
    )


def _certify(call: Call) -> Certificate:
    network, layers, plans, x0, output, depth, *_ = call
    unrolled, kind = depth is not None, "solve" if network is None else type(network).__name__
    hypotheses, margins = _collect(layers, plans, x0)
    if network is not None and not is_ours(type(network)):
        hypotheses.append(claim(f"{kind} returns what its layers give, unchanged", "declared"))
    status = weakest(*[item["evidence"] for item in hypotheses])
    parts, terms = layers_of(layers[-1]), Terms(plans[-1], x0)
    conclusions, notes = [], notes_on(plans[-1])
    error = gain = finite = None
    derived = is_made_from_data(plans[-1].ops)
    name, others = (
        ("lipschitz_for_a_guide", "the guide, the scale, the weights and all") if derived else ("lipschitz", "all")
    )
    if status != "unknown":
        conclusions = _convergence(layers, plans, unrolled, terms, status)
        whose = "the last layer's solution" if len(layers) > 1 else "the solution"
        fixed_problem = not depends_on_step(plans[-1].ops)
        if not fixed_problem:
            notes.append("No error bound: in plug-and-play, the problem that is solved depends on the step.")
        elif terms.can_bound_error():
            error = terms.error_bound(output())
            conclusions.append(
                claim(f"The output's distance from {whose} is at most", status, error, name="error_bound")
            )
        else:
            notes.append("No error bound: that needs a strongly monotone term, and all terms but one single-valued.")
        found = None if unrolled else terms.gain()
        if found is not None:
            gain, firm = found
            text = f"With {others} other operators held fixed, the solution is {'firmly nonexpansive and ' * firm}"
            conclusions.append(claim(f"{text}Lipschitz in the measurement", status, gain, name=name, label=GAIN))
        if unrolled and (finite := finite_gain(call)) is not None:
            gain, held = finite[0], f"{'' if finite[1] and not derived else 'the start and '}{others} other operators"
            text = f"With {held} held fixed, the output of these {depth} layers is Lipschitz in the measurement"
            conclusions.append(claim(text, status, gain, name=name, label=GAIN))
    if unrolled and gain is None:
        notes.append("There is no bound on how much these layers amplify a change in the measurement.")
    taken = shares_taken(call)
    if taken is not None:
        shares = ", ".join(f"{share:.0%}" for share in taken[:24])
        notes.append(f"The proposal is unconstrained. Layer by layer, it was taken in {shares} of the samples.")
    if status == "unknown" or not terms.has_unique_solution():
        notes.append("A solution must exist, and nothing here shows that one does.")
    if unrolled:
        notes.append(f"The output is iterate {depth}, not a solution.")
    if len(layers) > 1:
        notes.append("The layers are untied: no theorem says that they approach one point or solve one problem.")
    notes.append("These statements are about exact arithmetic.")
    covers, summary = coverage(
        status,
        plain(gain),
        plain(error),
        ops=[plan.ops for plan in plans],
        free=taken is not None,
        unrolled=unrolled,
        start_is_held=finite is not None and not finite[1],
    )
    return Certificate(
        network=kind,
        covers=covers,
        summary=summary,
        method=" of ".join(type(part).__name__ for part in parts),
        problem=as_posed(parts[-1].problem, plans[-1].ops) or "its own problem",
        theorem="; with ".join(part.theorem or "none stated" for part in reversed(parts)),
        status=status,
        hypotheses=hypotheses,
        conclusions=conclusions,
        error_bound=plain(error),
        lipschitz=None if derived else plain(gain),
        residual=plain(last_residual(call)),
        taken=taken,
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
    strong = any(part.finds_nearest for part in layers_of(layers[-1]))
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
