"""What linear maps and monotone operators share: how they hold data, and how far their claims can be trusted."""

from typing import Any, Literal, Self, TypeAlias

import torch
from torch import Tensor, nn

from .checks import require_same_device
from .spaces import Vector, real_dtype

Evidence: TypeAlias = Literal["proved", "declared", "unknown"]
"""Why a property is believed: by construction, on a user's word, or for no firm reason (an estimate, say)."""


class Component(nn.Module):
    """The base of `LinearOperator` and `MonotoneOperator`."""

    basis: Evidence = "proved"
    """The evidence for this module's own claims, its parts aside. A class outside torchsplit is at best declared."""

    def evidence(self) -> Evidence:
        """The weakest evidence among this module and its parts."""
        parts = [part for part in self.modules() if isinstance(part, Component)]
        if any(part.basis == "unknown" for part in parts):
            return "unknown"
        ours = all(part.basis == "proved" and type(part).__module__.startswith("torchsplit.") for part in parts)
        return "proved" if ours else "declared"

    def prepare(self, x: Vector) -> Any:
        """An equal operator for inputs like ``x``, with all that depends only on weights and data worked out.

        An iteration calls this once a call and then drops the result, so the module itself keeps nothing. Every
        operator is also correct unprepared. This is the place to refuse an input that does not fit.
        """
        return self

    def hold(self, name: str, value: Any) -> None:
        """Store a number, tensor, parameter or module so that ``.to()`` and ``state_dict()`` see it."""
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer(name, value)
        else:
            setattr(self, name, value)

    def replace(self, **attributes: Any) -> Self:
        """A shallow copy with some attributes replaced, for `prepare` to return."""
        twin = object.__new__(type(self))
        state = dict(self.__dict__)
        for table in ("_parameters", "_buffers", "_modules"):
            state[table] = {name: value for name, value in state[table].items() if name not in attributes}
        for name, value in attributes.items():
            state[name] = value  # A module too, since `nn.Module` takes a microsecond to look one up.
            if isinstance(value, nn.Module):
                state["_modules"][name] = value
        for name, value in state.items():
            object.__setattr__(twin, name, value)
        return twin


def follow(coefficients: Tensor, x: Tensor, name: str) -> Tensor:
    """An operator's coefficients in the precision of its input. Real ones stay real, and complex ones complex."""
    require_same_device(coefficients, name, x)
    dtype = real_dtype(x)
    return coefficients.to(torch.promote_types(dtype, torch.complex64) if coefficients.is_complex() else dtype)
