"""An audit of an operator, or of any network with the arguments of its call."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ...checks import require_count
from ...component import replaced
from ...internals import tree_leaves
from ...iterations.core.base import Iteration
from ...iterations.core.watch import Call, watching
from ...linear.base import LinearOperator
from ...operators import auditing
from ...operators.auditing import GAIN, RADIUS, Audit, Finding, checked_input
from ...operators.base import MonotoneOperator
from ...operators.closed_forms.least_squares import LeastSquares
from ...spaces import Vector, as_lists, as_vector, blockwise, leaves, norm, scale, select
from ..engine.shortfall import ConvergenceWarning
from ..equilibrium import Equilibrium
from ..unrolled import Unrolled
from .certificate import certify, left_as_it_was, states_its_own
from .finite import start_multiples
from .measuring import largest_gain, spectral_radius


def audit(
    operator: MonotoneOperator | LinearOperator | Callable[..., Any] | None = None,
    x: Vector | None = None,
    /,
    *arguments: Any,
    iterations: int = 30,
    tolerance: float = 1e-4,
    seed: int = 0,
    **keywords: Any,
) -> Audit:
    """Search for inputs that break what an operator declares, or at which a network amplifies a change the most.

    What it reports is measured at this input. A counterexample is a proof; finding none is not.

    For a monotone operator it tests firm nonexpansiveness of the resolvent, monotonicity and each constant. For a
    linear map it tests the norm bound, the adjoint and linearity.

    For any other module or function it reports ``gain``: the largest ratio found between a change in the output and
    the change in ``x`` that caused it. If an `Unrolled` or an `Equilibrium` is given one `LeastSquares`, the change is
    made in its measurement instead. Where `certify` gives a ``lipschitz``, the gain is held against it. If the call
    runs an iteration, ``spectral_radius`` is that of its last layer at the point reached. Above 1, the layer
    amplifies some change each time that it is repeated.

    Args:
        operator: a monotone operator, a linear map, a network or a function.
        x: typical inputs, or the first argument of the network's call. Each sample has its own search.
        *arguments: the network's other arguments.
        iterations: the length of each search.
        tolerance: the relative excess that counts as a violation, over and above rounding and a solve's own error.
        seed: of the random starts. The global random state is left alone.
        **keywords: the network's keywords, such as an imaging network's ``operator``. For a monotone operator
            ``gamma``, the step of the resolvent, which by default is its natural step, or 1.

    Example:
        >>> report = ts.audit(lambda y: 3 * y.relu(), torch.ones(1, 4))
        >>> round(report.gain, 3)
        3.0
    """
    # The first two may be given by name. Given by position, they leave those names to the network.
    operator = keywords.pop("operator", None) if operator is None else operator
    x = keywords.pop("x", None) if x is None else x
    if x is None:
        raise TypeError("audit needs the input that it is to vary as its second argument: audit(network, y, ...).")
    if isinstance(operator, MonotoneOperator | LinearOperator):
        return auditing.audit(
            operator, x, *arguments, iterations=iterations, tolerance=tolerance, seed=seed, **keywords
        )
    if not callable(operator) or isinstance(operator, type):
        raise TypeError(f"audit takes an operator, a network that you have built or a function, not {operator!r}.")
    require_count("iterations", iterations)
    name = getattr(operator, "__name__", type(operator).__name__)
    net: Any = Equilibrium(operator) if isinstance(operator, Iteration) else operator
    module = net if isinstance(net, nn.Module) else nn.Module()
    generator, calls = torch.Generator().manual_seed(seed), list[Call]()
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
    ):
        varied, call_at = _varied(net, checked_input(x), keywords)

        def function(v: Vector) -> Vector:
            with left_as_it_was(module):  # So that dropout, say, draws the same at each call.
                first, named = call_at(v)
                return _numbers(net(first, *arguments, **named), len(leaves(v)[0]), name)

        with watching(calls.append):
            output = function(varied)
        radius = spectral_radius(calls[-1], generator) if calls else None
        gain, worst = largest_gain(function, varied, iterations, generator)

        def certified(v: Vector) -> dict[str, Any]:
            first, named = call_at(v)
            return certify(net, first, *arguments, **named) if module is net and (calls or states_its_own(net)) else {}

        report = certified(varied)
        limit = _each(report.get("lipschitz"), math.inf, gain)
        slack = 16 * torch.finfo(gain.dtype).eps * (norm(output) + limit * norm(varied))
        excess = (gain - (1 + tolerance) * limit) * norm(worst - varied) - slack
        if (excess > 0).any() and calls and calls[-1].depth is None:  # A solve stops a little short of its solution.
            excess = excess - sum(_each(at.get("error_bound"), 0.0, gain) for at in (report, certified(worst)))
    violated = excess > 0
    k = int(torch.where(violated == violated.any(), gain, -1).argmax())
    pair = as_lists(varied), as_lists(worst)
    findings = {GAIN: Finding(GAIN, float(limit[k]), float(gain[k]), bool(violated[k]), k, pair)}
    if radius is not None:
        findings[RADIUS] = Finding(RADIUS, math.inf, float(radius.max()), False, int(radius.argmax()), (pair[0],) * 2)
    return Audit(name, findings)


def _varied(
    net: Any, x: Vector, keywords: dict[str, Any]
) -> tuple[Vector, Callable[[Vector], tuple[Any, dict[str, Any]]]]:
    """The input that the search changes, and the first argument and the keywords of the call at another value of it."""
    given = [value for value in tree_leaves(keywords) if isinstance(value, nn.Module)]
    fits = {id(part): part for value in given for part in value.modules() if isinstance(part, LeastSquares)}
    if not isinstance(net, Unrolled | Equilibrium) or len(fits) != 1:
        return x, lambda v: (as_lists(v), keywords)
    (fit,) = fits.values()
    ready = fit.prepare(x)
    y = checked_input(ready.y)
    multiples = start_multiples(x, ready)

    def swapped(value: Any, v: Vector) -> Any:
        if value is fit:
            return fit.replace(y=v, _back=None, _step=None)
        if isinstance(value, list | tuple):
            return type(value)([swapped(item, v) for item in value])
        if isinstance(value, nn.ModuleList):
            return nn.ModuleList([swapped(item, v) for item in value])
        if not isinstance(value, nn.Module) or all(part is not fit for part in value.modules()):
            return value
        return replaced(value, **{name: swapped(part, v) for name, part in value._modules.items()})

    def call_at(v: Vector) -> tuple[Any, dict[str, Any]]:
        start = x  # One that is made from the measurement moves with it.
        for factor, source in zip(multiples, (lambda u: u, ready.H.adjoint), strict=True):
            if factor is not None:
                start = select(factor != 0, scale(factor, source(v)), start)
        return as_lists(start), {name: swapped(value, v) for name, value in keywords.items()}

    return y, call_at


def _numbers(output: Any, batch: int, name: str) -> Vector:
    """The floating-point tensors of a call's result, as one vector."""
    parts = [t for t in tree_leaves(output) if isinstance(t, Tensor) and (t.is_floating_point() or t.is_complex())]
    if not parts or any(t.ndim == 0 or len(t) != batch for t in parts):
        raise TypeError(f"audit needs floating-point tensors from {name}, with the batch of {batch} as dimension 0.")
    vector = as_vector(parts[0] if len(parts) == 1 else parts)
    return blockwise(lambda t: t.to(torch.promote_types(t.dtype, torch.float32)), vector)


def _each(value: Any, missing: float, like: Tensor) -> Tensor:
    """A certificate's plain value, for each sample."""
    numbers = value if isinstance(value, list) else [value]
    return like.new_tensor([missing if number is None else number for number in numbers]).expand_as(like)
