"""How closed forms hold their weights and data, and fit them to an input."""

import math
from numbers import Real
from typing import Any, ClassVar, Self, TypeAlias

import torch
from torch import Tensor

from ..checks import is_concrete, require, require_finite, require_same_device, warn_caller
from ..component import follow
from ..precision import widest
from ..spaces import Scalar, Vector, as_scalar, leaves, per_sample
from .base import MonotoneOperator

Dims: TypeAlias = int | tuple[int, ...] | None
"""The dimensions that form one group of entries. ``None`` is the whole sample."""


class ClosedForm(MonotoneOperator):
    """The subdifferential of a function of one tensor, whose coefficients are checked and converted once a call."""

    is_subdifferential = follows_dtype = True
    accepts_complex = True
    is_weighted = False
    """Whether the function is ``weight`` times a function of each entry."""
    _fitted = False
    _added_data: ClassVar[dict[str, Any]] = {}
    """The defaults of data that the pickles of an earlier release lack."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        held = state["_buffers"] | state["_parameters"]
        super().__setstate__({name: value for name, value in self._added_data.items() if name not in held} | state)

    def _fit(self, x: Tensor) -> dict[str, Any]:
        """The attributes to replace for inputs like ``x``. Fitting twice must equal fitting once."""
        return {}

    def prepare(self, x: Vector) -> Self:
        name = type(self).__name__
        if not isinstance(x, Tensor):
            raise TypeError(f"{name} acts on one tensor, not a {type(x).__name__}. For several, use ts.Product.")
        if not (x.is_floating_point() or x.is_complex()):
            raise TypeError(f"{name} needs a floating-point input, not {x.dtype}.")
        if x.is_complex() and not self.accepts_complex:
            raise TypeError(f"{name} is defined for real inputs only, not {x.dtype}.")
        if x.ndim == 0:
            raise ValueError(f"{name} needs an input whose dimension 0 is the batch, not a scalar.")
        return self.replace(_fitted=True, **self._fit(x))

    def with_entry_steps(self, steps: Tensor) -> Self | None:
        weight: Any = getattr(self, "weight", None)
        return self.replace(weight=spread(weight, steps) * steps, _step=None) if self.is_weighted else None

    def _for(self, x: Tensor) -> Self:
        return self if self._fitted else self.prepare(x)

    def _name(self, attribute: str) -> str:
        return f"{type(self).__name__}'s {attribute}"

    def _hold_weights(self, **weights: Scalar) -> None:
        for name, value in weights.items():
            self.hold(name, checked_weight(value, self._name(name)))

    def _fit_weights(self, x: Tensor, *names: str, entrywise: bool = False) -> dict[str, Any]:
        return {name: fit_weight(getattr(self, name), x, self._name(name), entrywise=entrywise) for name in names}

    def _hold_data(self, **data: Any) -> None:
        for name, value in data.items():
            self.hold(name, checked_data(value, self._name(name)))

    def _fit_data(self, x: Tensor, *names: str) -> dict[str, Any]:
        return {name: fit_data(getattr(self, name), x, self._name(name)) for name in names}


def checked_weight(value: Any, name: str) -> Scalar:
    """Refuse a weight that is not real, finite and at least zero."""
    message = f"{name} must be finite and at least 0."
    if isinstance(value, Tensor) and not value.is_complex():
        require(value.isfinite() & (value >= 0), message)
        return value
    if not isinstance(value, Real):
        found = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"{name} must be a real number or tensor, not {found}.")
    require(0 <= float(value) < math.inf, message, lambda: f"It is {value}.")
    return float(value)


def magnitude(weight: Scalar) -> Scalar:
    """The value that a weight stands for. Unlike ``abs``, this has slope 1 at zero, so training can leave zero."""
    return torch.where(weight < 0, -weight, weight) if isinstance(weight, Tensor) else weight


def nonzero(weight: Tensor) -> Tensor:
    """A weight that can be divided by: an exact zero becomes far less than rounding."""
    return torch.where(weight == 0, weight + torch.finfo(weight.dtype).eps ** 2, weight)


def fit_weight(weight: Scalar, x: Vector, name: str, *, entrywise: bool = False) -> Tensor:
    """A weight as a tensor that is at least zero, in the precision of ``x``."""
    if not isinstance(weight, Tensor):
        return as_scalar(weight, x)
    t = leaves(x)[0]
    if weight.ndim > 0:
        require_same_device(weight, name, t)
    per_entry = entrywise and weight.ndim == t.ndim and broadcasts(weight, t)
    if not (per_entry or weight.shape in ((), (1,), (t.shape[0],))):
        also = f", or all the dimensions of the input {tuple(t.shape)} (some may be 1)" if entrywise else ""
        raise ValueError(
            f"{name} must be a number or have shape (batch,) = ({t.shape[0]},){also}, not {tuple(weight.shape)}."
        )
    if entrywise and weight.ndim == 1 and t.ndim > 1 and 1 < len(weight) == t.shape[-1] and is_concrete(weight):
        n, ones = len(weight), ", 1" * (t.ndim - 1)
        warn_caller(
            f"{name} has shape ({n},), which is ambiguous for an input of shape {tuple(t.shape)}: it is read as one "
            f"for each sample. Write weight.view({n}{ones}) for that, "
            f"or weight.view({ones[2:]}, {n}) for one for each entry."
        )
    weight = as_scalar(weight, x)
    return torch.where(weight < 0, -weight, weight)


def spread(weight: Any, x: Tensor) -> Any:
    """Shape a fitted weight, one for each sample or for each entry, to broadcast against ``x``."""
    return per_sample(weight, x) if isinstance(weight, Tensor) and weight.ndim == 1 else weight


def as_data(value: Any, name: str) -> Any:
    """A number or tensor as it is, and a list or array as a tensor."""
    if value is None or isinstance(value, Tensor):
        return value
    if isinstance(value, Real):
        return float(value)
    try:
        data = torch.as_tensor(value.copy() if hasattr(value, "copy") else value)  # torch refuses a flipped array.
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be a number or a tensor, not {type(value).__name__}.") from error
    if hasattr(value, "dtype"):
        return data
    # Python's numbers are doubles, and the input may be too.
    return torch.as_tensor(value, dtype=torch.promote_types(data.dtype, widest(data.device)))


def checked_data(value: Any, name: str) -> Any:
    """`as_data`, refusing NaN and infinity."""
    value = as_data(value, name)
    if isinstance(value, Tensor):
        require_finite(value, name)
    elif value is not None:
        require(math.isfinite(value), f"{name} contains NaN or infinity.")
    return value


def broadcasts(t: Tensor, x: Tensor) -> bool:
    """Whether ``t`` broadcasts against ``x`` without enlarging it."""
    return t.ndim <= x.ndim and all(m in (1, n) for m, n in zip(t.shape[::-1], x.shape[::-1], strict=False))


def fit_coefficients(t: Tensor, x: Tensor, name: str) -> Tensor:
    """A tensor in the precision of ``x``. It may be complex only if ``x`` is."""
    if t.is_complex() and not x.is_complex():
        raise TypeError(f"{name} is complex, but the input is {x.dtype}. Start from a complex input.")
    return follow(t.to(x.device) if t.ndim == 0 else t, x, name)


def fit_data(value: Any, x: Tensor, name: str) -> Any:
    """A point of the input's space, as a tensor that broadcasts against ``x``."""
    if not isinstance(value, Tensor):
        return None if value is None else as_scalar(value, x)
    if not broadcasts(value, x):
        raise ValueError(f"{name} has shape {tuple(value.shape)}, which does not fit the input's {tuple(x.shape)}.")
    return fit_coefficients(value, x, name)


def fit_dims(dim: Dims, x: Tensor, name: str) -> tuple[int, ...]:
    """The dimensions of a group, in order. They never include the batch."""
    if x.ndim < 2:
        raise ValueError(f"{name} needs an input of shape (batch, ...), not {tuple(x.shape)}. Try x[None].")
    if dim is None:
        return tuple(range(1, x.ndim))
    given = (dim,) if isinstance(dim, int) else tuple(dim)
    dims = tuple(sorted({d % x.ndim for d in given}))
    if not given or len(dims) < len(given) or 0 in dims or not all(-x.ndim <= d < x.ndim for d in given):
        raise ValueError(
            f"{name} has dim={dim}, which must name distinct dimensions of the input {tuple(x.shape)} other than 0, "
            "the batch."
        )
    return dims
