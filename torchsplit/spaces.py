"""A tensor, or a tuple of tensors, as a batch of vectors in a real Hilbert space.

Dimension 0 of every tensor is the batch. Complex tensors carry the real inner product ``Re⟨u, v⟩``.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import torch
from torch import Tensor

__all__ = ["Blocks", "Scalar", "Vector", "inner", "norm", "per_sample", "scale"]

Vector: TypeAlias = Any
"""A `Tensor` or `Blocks`. Which one depends on the problem, so a type checker cannot tell them apart."""

Scalar: TypeAlias = float | Tensor
"""A weight, step or constant: a number, or a real tensor of shape ``()`` or ``(batch,)``."""


class Blocks(tuple[Vector, ...]):
    """A point of a product space: a tuple of vectors that adds, subtracts and scales block by block."""

    def __add__(self, other: Vector) -> Blocks:
        return Blocks([u + v for u, v in zip(self, other, strict=True)])

    def __sub__(self, other: Vector) -> Blocks:
        return Blocks([u - v for u, v in zip(self, other, strict=True)])

    def __rsub__(self, other: Vector) -> Blocks:
        return Blocks([v - u for u, v in zip(self, other, strict=True)])

    def __neg__(self) -> Blocks:
        return Blocks([-u for u in self])

    def __mul__(self, factor: Any) -> Blocks:
        return Blocks([scale(factor, u) for u in self])

    def __truediv__(self, divisor: Scalar) -> Blocks:
        return self * (1 / divisor)

    __radd__ = __add__
    __rmul__ = __mul__


def as_vector(value: Vector) -> Vector:
    """Turn nested lists and tuples of tensors into `Blocks`."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, list | tuple):
        return Blocks([as_vector(block) for block in value])
    raise TypeError(f"Expected a tensor or a list of tensors, not {type(value).__name__}.")


def as_lists(v: Vector) -> Vector:
    """Turn `Blocks` into the plain lists that results are handed back in."""
    return [as_lists(block) for block in v] if isinstance(v, tuple) else v


def blockwise(function: Callable[..., Tensor], *vectors: Vector) -> Vector:
    """Apply ``function`` to corresponding tensors of vectors that have the same structure."""
    if isinstance(vectors[0], Tensor):
        return function(*vectors)
    return Blocks([blockwise(function, *blocks) for blocks in zip(*vectors, strict=True)])


def leaves(v: Vector) -> list[Tensor]:
    """The tensors of a vector, in order."""
    return [v] if isinstance(v, Tensor) else [leaf for block in v for leaf in leaves(block)]


def from_leaves(tensors: Iterable[Tensor], like: Vector) -> Vector:
    """Arrange tensors in the structure of ``like``: the inverse of `leaves`."""
    remaining = iter(tensors)
    return blockwise(lambda _: next(remaining), like)


def zeros_like(v: Vector) -> Vector:
    """The origin of the space that ``v`` lies in."""
    return blockwise(torch.zeros_like, v)


def real_dtype(t: Tensor) -> torch.dtype:
    """The dtype of the real part of ``t``."""
    return {torch.complex64: torch.float32, torch.complex128: torch.float64}.get(t.dtype, t.dtype)


def as_scalar(value: Scalar, like: Vector) -> Tensor:
    """A scalar as a real tensor with the device and precision of ``like``."""
    t = leaves(like)[0]
    if isinstance(value, Tensor):
        if value.ndim == 0 and value.is_cpu and not t.is_cpu:  # A copy would make the host wait, and a sum does not.
            return t.new_zeros((), dtype=real_dtype(t)) + value.to(real_dtype(t))
        return value.to(device=t.device, dtype=real_dtype(t))
    return torch.full((), value, device=t.device, dtype=real_dtype(t))


def per_sample(value: Scalar, like: Tensor) -> Scalar:
    """Shape a scalar so that it broadcasts against ``like``, one value for each sample."""
    if not isinstance(value, Tensor) or value.ndim == 0:
        return value
    if value.ndim > 1 or value.shape[0] not in (1, like.shape[0]):
        raise ValueError(
            f"A weight or step must be a number or have shape (batch,) = ({like.shape[0]},), not {tuple(value.shape)}."
        )
    return value.to(real_dtype(like)).reshape(-1, *[1] * (like.ndim - 1))


def scale(factor: Scalar, v: Vector) -> Vector:
    """``factor · v``, sample by sample. A bare ``*`` would broadcast a ``(batch,)`` factor along the wrong axis."""
    if isinstance(v, Tensor):
        return per_sample(factor, v) * v
    return Blocks([scale(factor, block) for block in v])


def add_scaled(u: Vector, factor: Scalar, v: Vector) -> Vector:
    """``u + factor · v``, sample by sample, in one pass over memory."""
    if not isinstance(u, Tensor):
        return Blocks([add_scaled(a, factor, b) for a, b in zip(u, v, strict=True)])
    factor = per_sample(factor, u)
    return torch.addcmul(u, v, factor) if isinstance(factor, Tensor) else torch.add(u, v, alpha=factor)


def subtract_scaled(u: Vector, factor: Scalar, v: Vector) -> Vector:
    """``u − factor · v``, sample by sample, in one pass over memory."""
    if not isinstance(u, Tensor):
        return Blocks([subtract_scaled(a, factor, b) for a, b in zip(u, v, strict=True)])
    factor = per_sample(factor, u)
    return torch.addcmul(u, v, factor, value=-1) if isinstance(factor, Tensor) else torch.sub(u, v, alpha=factor)


def towards(u: Vector, v: Vector, factor: Scalar) -> Vector:
    """``u + factor · (v − u)``, sample by sample."""
    if not isinstance(u, Tensor):
        return Blocks([towards(a, b, factor) for a, b in zip(u, v, strict=True)])
    if u.dtype != v.dtype or u.is_complex() or torch.compiler.is_compiling():  # A traced lerp computes two forms.
        return add_scaled(u, factor, v - u)
    return torch.lerp(u, v, per_sample(factor, u))


def select(condition: Tensor, u: Vector, v: Vector) -> Vector:
    """``u`` for the samples where ``condition`` holds, and ``v`` for the others."""
    return blockwise(lambda a, b: torch.where(condition.reshape(-1, *[1] * (a.ndim - 1)), a, b), u, v)


def inner(u: Vector, v: Vector) -> Tensor:
    """The real inner product of each sample, of shape ``(batch,)``."""
    if isinstance(u, Tensor):
        product = (u.conj() * v).real if u.is_complex() or v.is_complex() else u * v
        return product.sum(tuple(range(1, product.ndim))) if product.ndim > 1 else product
    terms = [inner(a, b) for a, b in zip(u, v, strict=True)]
    return sum(terms[1:], terms[0])


def entry_sum(t: Tensor) -> Tensor:
    """The sum of each sample's entries, of shape ``(batch,)``."""
    return t.reshape(len(t), -1).sum(1)


def norm(v: Vector) -> Tensor:
    """The norm of each sample, of shape ``(batch,)``, with gradient zero at the origin."""
    return root(inner(v, v))


def root(square: Tensor) -> Tensor:
    """The square root, with value and gradient zero where ``square ≤ 0``."""
    zero = square <= 0
    return torch.where(zero, 0, torch.where(zero, 1, square).sqrt())


def ratio(numerator: Scalar, denominator: Tensor) -> Tensor:
    """The quotient, with value and gradient zero where the denominator vanishes or would overflow the gradient."""
    zero = denominator.abs() <= torch.finfo(denominator.dtype).tiny
    return torch.where(zero, 0, numerator / torch.where(zero, 1, denominator))


def reciprocal(value: Scalar) -> Scalar:
    """``1 / value`` on ``[0, ∞]``, with finite gradients at both ends."""
    if not isinstance(value, Tensor):
        return math.inf if value == 0 else 1 / value
    zero, infinite = value == 0, value == math.inf
    return torch.where(zero, math.inf, torch.where(infinite, 0, invert(torch.where(zero | infinite, 1, value))))


def invert(value: Scalar) -> Any:
    """``1 / value`` for a finite, non-zero value. Unlike that quotient's, its backward pass forms no ``1 / value²``."""
    if not (isinstance(value, Tensor) and value.requires_grad):
        return 1 / value
    unit = 1 / value.detach()
    unit = unit.nan_to_num(1, 1, 1)
    return unit / (value * unit)


def chirp(like: Vector) -> Vector:
    """A start with every frequency in it, the same for each sample, that leaves the random generator alone."""
    if not isinstance(like, Tensor):
        return blockwise(chirp, like)
    count = torch.arange(1, like[0].numel() + 1, device=like.device)
    phase = (count * count % 1_000_003).to(real_dtype(like))
    return phase.sin().reshape(like.shape[1:]).to(like.dtype).expand_as(like)
