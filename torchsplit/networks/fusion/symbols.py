"""Tensors that hold, in place of values, the formula for one pixel of each channel."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, NoReturn

import torch
from torch import Tensor

from ...linear.gradient import Differenced

MOST_CHANNELS = 16
"""Each channel gets code of its own."""


class Unsupported(Exception):
    """The step does something that cannot be written pixel by pixel."""


@dataclass(eq=False)
class Given:
    """A plane of the state, by its number."""

    plane: int


@dataclass(eq=False)
class Data:
    """A plane that does not depend on the state, ``(batch, height, width)``. Its strides may be 0."""

    values: Tensor


@dataclass(eq=False)
class Formula:
    """C++ for one pixel, with ``{0}``, ``{1}``, … for the inputs."""

    code: str
    inputs: tuple[Node, ...]


@dataclass(eq=False)
class Neighbour:
    """``of`` one pixel down or across, or one back. Past an edge it is the pixel itself."""

    of: Node
    down: int = 0
    across: int = 0


Node = Given | Data | Formula | Neighbour

# The comparisons are written so that NaN comes through, as it does in PyTorch.
_AT_LEAST, _AT_MOST = "{0} < {1} ? {1} : {0}", "{0} > {1} ? {1} : {0}"
ARITHMETIC = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "rsub": "{1} - {0}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "rdiv": "{1} / {0}",
    "neg": "-{0}",
    "abs": "std::abs({0})",
    "square": "{0} * {0}",
    "sqrt": "std::sqrt({0})",
    "rsqrt": "1 / std::sqrt({0})",
    "reciprocal": "1 / {0}",
    "sign": "real({0} > 0) - real({0} < 0)",
    "relu": "{0} < 0 ? 0 : {0}",
    "lerp": "{0} + {2} * ({1} - {0})",
    "addcmul": "{0} + {1} * {2}",
    "clamp_min": _AT_LEAST,
    "clamp_max": _AT_MOST,
    "maximum": "({0} < {1}) | ({1} != {1}) ? {1} : {0}",
    "minimum": "({0} > {1}) | ({1} != {1}) ? {1} : {0}",
    "where": "{0} ? {1} : {2}",
}
TESTS = {
    name: f"{{0}} {sign} {{1}}" for name, sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items()
}
DESCRIPTIONS = {"shape", "ndim", "dtype", "device", "requires_grad", "numel", "len", "dim", "size"}
DESCRIPTIONS |= {"is_cpu", "is_cuda", "is_meta", "is_complex", "is_floating_point"}


class Symbol(Differenced):
    """A batch of real images. Any operation that is not known here raises `Unsupported`.

    Attributes:
        channels: a formula for each.
        precision: the state's dtype, in which every formula is computed.
        has_views: whether a view of it exists, which a change in place would have to reach.
    """

    channels: list[Node]
    precision: torch.dtype
    has_views = False

    @staticmethod
    def of(channels: list[Node], like: Tensor, dtype: torch.dtype | None = None) -> Symbol:
        """Formulas for images like these. ``dtype`` is what they pass for, if it is not the state's."""
        if len(channels) > MOST_CHANNELS:
            raise Unsupported
        precision = like.precision if isinstance(like, Symbol) else like.dtype
        shape = (len(like), len(channels), *like.shape[2:])
        symbol: Any = torch.empty((), dtype=dtype or precision, device="cpu").expand(shape).as_subclass(Symbol)
        symbol.channels, symbol.precision = channels, precision
        return symbol

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        called = function.__self__.__name__ if function.__name__ == "__get__" else function.__name__
        name, kwargs = called.strip("_"), kwargs or {}
        if name in DESCRIPTIONS:
            return super().__torch_function__(function, types, args, kwargs)
        if name == "where" and function is not torch.where:
            args = (args[1], args[0], *args[2:])
        in_place = called.endswith("_") and not called.endswith("__")
        target = args[0] if in_place else kwargs.get("out")
        options = {key: value for key, value in kwargs.items() if key != "out"}
        result = _OTHERS[name](*args, **options) if name in _OTHERS else _pointwise(name, *args, **options)
        if target is None:
            return result
        if not isinstance(target, Symbol) or target.has_views or target.shape != result.shape:
            raise Unsupported
        target.channels = result.channels
        return target

    def differences(self, adjoint: bool) -> Symbol:
        """`Gradient` of these images, or its adjoint."""
        if not adjoint:
            moves = [(node, Neighbour(node, *move)) for move in ((1, 0), (0, 1)) for node in self.channels]
            return Symbol.of([Formula("{1} - {0}", pair) for pair in moves], self)
        half = len(self.channels) // 2
        code = "((up ? {0} : 0) - (down ? {1} : 0)) + ((left ? {2} : 0) - (right ? {3} : 0))"
        pairs = zip(self.channels[:half], self.channels[half:], strict=True)
        return Symbol.of([Formula(code, (Neighbour(u, -1, 0), u, Neighbour(v, 0, -1), v)) for u, v in pairs], self)


def channels_of(value: Any, like: Symbol) -> list[Node]:
    """The formulas of a symbol, or the planes of a number or a tensor that broadcasts against ``like``."""
    if isinstance(value, Symbol):
        return value.channels
    if isinstance(value, int | float):
        value = torch.tensor(value, dtype=like.precision, device="cpu")
    if not isinstance(value, Tensor) or value.ndim > 4 or value.is_complex() or not value.is_cpu:
        raise Unsupported
    if value.ndim and torch.promote_types(value.dtype, like.precision) != like.precision:
        raise Unsupported
    value = value.detach().to(like.precision)[(None,) * (4 - value.ndim)]
    value = value.contiguous() if value.stride(3) > 1 else value
    return [Data(plane) for plane in value.expand(len(like), -1, *like.shape[2:]).unbind(1)]


def _apply(code: str, *operands: Any, dtype: torch.dtype | None = None) -> Symbol:
    like = next((operand for operand in operands if isinstance(operand, Symbol)), None)
    if like is None:
        raise Unsupported
    lists = [channels_of(operand, like) for operand in operands]
    count = max(map(len, lists))
    rows = zip(*[nodes * count if len(nodes) == 1 else nodes for nodes in lists], strict=True)
    return Symbol.of([Formula(code, inputs) for inputs in rows], like, dtype)


def _pointwise(name: str, *operands: Any, **options: Any) -> Symbol:
    code, factor = ARITHMETIC.get(name) or TESTS.get(name), options.pop("alpha", options.pop("value", None))
    if code is None or options or f"{{{len(operands) - 1}}}" not in code or f"{{{len(operands)}}}" in code:
        raise Unsupported
    if factor is not None:
        if name not in ("add", "sub", "addcmul"):
            raise Unsupported
        second = _apply("{0} * {1}", operands[1], factor) if isinstance(operands[1], Symbol) else operands[1] * factor
        operands = (operands[0], second, *operands[2:])
    return _apply(code, *operands, dtype=torch.bool if name in TESTS else None)


def _clamp(x: Any, min: Any = None, max: Any = None) -> Symbol:
    x = x if min is None else _apply(_AT_LEAST, x, min)
    return x if max is None else _apply(_AT_MOST, x, max)


def _sum(x: Symbol, dim: Any = None, keepdim: bool = False) -> Symbol:
    if dim not in (1, (1,), [1]) or not keepdim:
        raise Unsupported
    return Symbol.of([reduce(lambda total, node: Formula("{0} + {1}", (total, node)), x.channels)], x)


def _split(x: Symbol, size: int, dim: int = 0) -> tuple[Symbol, ...]:
    if (size, dim) != (1, 1):
        raise Unsupported
    parts = tuple(Symbol.of([node], x, x.dtype) for node in x.channels)
    for part in (x, *parts):
        part.has_views = True
    return parts


def _to(x: Any, *targets: Any) -> Symbol:
    if not isinstance(x, Symbol) or targets != (x.dtype,):
        raise Unsupported
    return x


def _refuse() -> NoReturn:
    raise Unsupported


def _filled(value: float) -> Callable[[Symbol], Tensor]:
    return lambda x: torch.full((), value, dtype=x.dtype, device="cpu").expand(x.shape)


_OTHERS: dict[str, Callable[..., Any]] = {
    "clamp": _clamp,
    "hardtanh": lambda x, min_val, max_val, inplace=False: _refuse() if inplace else _clamp(x, min_val, max_val),
    "pow": lambda x, exponent: (
        _pointwise("square", x) if type(exponent) in (int, float) and exponent == 2 else _refuse()
    ),
    "sum": _sum,
    "split": _split,
    "to": _to,
    "expand_as": lambda x, other: _refuse() if isinstance(x, Symbol) else x.expand(other.shape),
    "real": lambda x: x,
    "conj": lambda x: x,
    "zeros_like": _filled(0),
    "ones_like": _filled(1),
}
