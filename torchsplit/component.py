"""What linear maps and monotone operators share: how they hold data, and how far their claims can be trusted."""

from collections import OrderedDict
from collections.abc import Callable
from enum import IntEnum
from typing import Any, Literal, Self, TypeAlias, TypeVar, cast

import torch
from torch import Tensor, nn

from .checks import require_same_device
from .internals import tree_map
from .spaces import Vector, as_vector, blockwise, leaves, real_dtype

Evidence: TypeAlias = Literal["proved", "declared", "unknown"]
"""Why a property is believed: by construction, on a user's word, or for no firm reason (an estimate, say)."""


Module = TypeVar("Module", bound=nn.Module)


class Cost(IntEnum):
    """What an evaluation costs beside a pass over its input. A solve checks and accelerates sooner where it is high."""

    LIGHT = 0
    MEDIUM = 1
    HEAVY = 2


class Component(nn.Module):
    """The base of `LinearOperator` and `MonotoneOperator`."""

    basis: Evidence = "proved"
    """The evidence for this module's own claims, its parts aside. A class outside torchsplit is at best declared."""

    evaluation_cost = Cost.LIGHT
    """The cost of this module's own work, its parts aside."""

    def evidence(self) -> Evidence:
        """The weakest evidence among this module and its parts."""
        parts = [part for part in self.modules() if isinstance(part, Component)]
        if any(part.basis == "unknown" for part in parts):
            return "unknown"
        if any(part._forward_hooks or part._forward_pre_hooks for part in self.modules()):
            return "declared"  # A hook may change what a part gets or gives.
        ours = all(part.basis == "proved" and type(part).__module__.startswith("torchsplit.") for part in parts)
        return "proved" if ours else "declared"

    def prepare(self, x: Vector) -> Any:
        """An equal operator for inputs like ``x``, with all that depends only on weights and data worked out.

        An iteration calls this once a call and then drops the result, so the module itself keeps nothing. Every
        operator is also correct unprepared. This is the place to refuse an input that does not fit.
        """
        return self

    def stops_early(self, rounding: float) -> bool:
        """Whether an inner iteration of this module stops at an error above ``rounding``, by the user's choice."""
        return False

    def doubt(self) -> str | None:
        """A hypothesis that this module needs and cannot show at this call."""
        return None

    def hold(self, name: str, value: Any) -> None:
        """Store a number, tensor, parameter or module so that ``.to()`` and ``state_dict()`` see it."""
        hold(self, name, value)

    def replace(self, **attributes: Any) -> Self:
        """A shallow copy with some attributes replaced, for `prepare` to return."""
        return replaced(self, **attributes)


def hold(module: nn.Module, name: str, value: Any) -> None:
    """Set an attribute, as a buffer if it is a plain tensor. A computed tensor keeps its gradient."""
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        module.register_buffer(name, value)
    else:
        setattr(module, name, value)


def replaced(module: Module, /, **attributes: Any) -> Module:
    """A shallow copy of a module with some attributes replaced."""
    if "parametrizations" in module._modules or module._forward_pre_hooks:
        module = _with_plain_weights(module)
    return _copy(module, type(module), attributes)


def _copy(module: Module, kind: type[Module], attributes: dict[str, Any]) -> Module:
    twin = object.__new__(kind)
    state = dict(module.__dict__)
    for table in ("_parameters", "_buffers", "_modules"):
        state[table] = {name: value for name, value in state[table].items() if name not in attributes}
    for name, value in attributes.items():
        state[name] = value  # A module too, since `nn.Module` takes a microsecond to look one up.
        if isinstance(value, nn.Module):
            state["_modules"][name] = value
    for name, value in state.items():
        object.__setattr__(twin, name, value)
    return twin


def pinned(value: Any, seen: dict[int, Any]) -> Any:
    """A module, or a list of them, with every weight that PyTorch would compute again at each use computed once.

    A parametrization, a pruning mask or a weight norm could otherwise give a step other weights than its bound saw.
    ``seen`` keeps shared parts shared.
    """
    if isinstance(value, list | tuple) and any(isinstance(item, nn.Module | list | tuple) for item in value):
        return type(value)([pinned(item, seen) for item in value])
    if not isinstance(value, nn.Module) or torch.compiler.is_compiling():
        return value
    if id(value) not in seen:
        own = _with_plain_weights(value) if "parametrizations" in value._modules or value._forward_pre_hooks else value
        changed = {name: new for name, old in own._modules.items() if (new := pinned(old, seen)) is not old}
        if changed:
            modules, own = {**own._modules, **changed}, _copy(own, type(own), changed)
            own.__dict__["_modules"] = modules  # In their order.
        seen[id(value)] = own
    return seen[id(value)]


def _with_plain_weights(module: Module) -> Module:
    names = list(cast(Any, module._modules.get("parametrizations")) or ())
    hooks = module._forward_pre_hooks
    recomputing = [key for key, hook in hooks.items() if type(hook).__module__.startswith("torch.nn.utils")]
    if not names and not recomputing:
        return module
    kind = type(module).__bases__[0] if names else type(module)
    twin = _copy(module, kind, {name: getattr(module, name) for name in names})
    twin._modules.pop("parametrizations", None)
    twin.__dict__["_forward_pre_hooks"] = OrderedDict((k, hook) for k, hook in hooks.items() if k not in recomputing)
    for key in recomputing:
        hooks[key](twin, ())
    return twin


def follow(coefficients: Tensor, x: Tensor, name: str) -> Tensor:
    """An operator's coefficients in the precision of its input. Real ones stay real, and complex ones complex."""
    require_same_device(coefficients, name, x)
    dtype = real_dtype(x)
    return coefficients.to(torch.promote_types(dtype, torch.complex64) if coefficients.is_complex() else dtype)


def call_user(function: Callable[..., Vector], x: Vector, *arguments: Any, **keywords: Any) -> Vector:
    """A user's function of ``x``. A module computes in the precision of its weights, and answers in that of ``x``."""
    weights = function.parameters() if isinstance(function, nn.Module) else ()
    precisions = {real_dtype(t) for t in weights if t.is_floating_point() or t.is_complex()}
    given = real_dtype(leaves(x)[0])
    if not precisions or given in precisions:
        return as_vector(function(x, *arguments, **keywords))

    def convert(t: Any, dtype: torch.dtype) -> Any:
        if not isinstance(t, Tensor) or not (t.is_floating_point() or t.is_complex()):
            return t
        return t.to(torch.promote_types(dtype, torch.complex64) if t.is_complex() else dtype)

    own = max(precisions, key=lambda dtype: dtype.itemsize)
    arguments, keywords = tree_map(lambda t: convert(t, own), (arguments, keywords))
    result = function(blockwise(lambda t: convert(t, own), x), *arguments, **keywords)
    return blockwise(lambda t: convert(t, given), as_vector(result))
