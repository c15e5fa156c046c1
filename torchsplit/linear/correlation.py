"""Fast kernels for a filter bank without padding, and for its adjoint, in 2 and 3 dimensions.

PyTorch's transposed convolution to a few channels leaves most vector lanes idle. The same sums, written as a strided
convolution with shifted copies of the filters, fill them. Autograd would go back to the slow kernel, so each of the
pair is the other's backward.
"""

import itertools
import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor


def channels_last(t: Tensor) -> Tensor:
    """``t`` with its channels innermost in memory, where convolutions are fastest."""
    return t.to(memory_format=torch.channels_last if t.ndim == 4 else torch.channels_last_3d)


def strides(weight: Tensor) -> list[int]:
    """The adjoint's strides, chosen so that its convolution has about 16 output channels."""
    last_two = {1: [4, 4], 2: [2, 4], 3: [2, 4], 4: [2, 2]}.get(weight.shape[1], [1, 1])
    wanted = [1] * (weight.ndim - 4) + last_two
    return [stride if size > 1 else 1 for stride, size in zip(wanted, weight.shape[2:], strict=True)]


def shifted_copies(weight: Tensor) -> Tensor:
    """The adjoint's filters: one flipped copy of ``weight`` for each position within a stride."""
    flipped = weight.transpose(0, 1).flip(list(range(2, weight.ndim)))
    steps = strides(weight)
    copies = [
        F.pad(
            flipped,
            [side for shift, step in zip(at[::-1], steps[::-1], strict=True) for side in (shift, step - 1 - shift)],
        )
        for at in itertools.product(*[range(step) for step in steps])
    ]
    return channels_last(torch.stack(copies, 1).flatten(0, 1))


def correlate(x: Tensor, weight: Tensor, shifted: Tensor) -> Tensor:
    """The cross-correlation of ``x`` with ``weight`` where they overlap fully. ``shifted`` is its `shifted_copies`."""
    if not (torch.is_grad_enabled() and (x.requires_grad or weight.requires_grad)):
        return _correlate(x, weight)
    return (_Correlate if torch.compiler.is_compiling() else _CorrelateWithTangent).apply(x, weight, shifted)


def spread(u: Tensor, weight: Tensor, shifted: Tensor) -> Tensor:
    """The adjoint of `correlate`."""
    if not (torch.is_grad_enabled() and (u.requires_grad or weight.requires_grad)):
        return _spread(u, weight, shifted)
    return (_Spread if torch.compiler.is_compiling() else _SpreadWithTangent).apply(u, weight, shifted)


def _correlate(x: Tensor, weight: Tensor, stride: Any = 1, padding: Any = 0) -> Tensor:
    return (F.conv2d if x.ndim == 4 else F.conv3d)(x, weight, None, stride, padding)


def _spread(u: Tensor, weight: Tensor, shifted: Tensor) -> Tensor:
    steps, kernel, dims = strides(weight), weight.shape[2:], u.ndim - 2
    sizes = [n + k - 1 for n, k in zip(u.shape[2:], kernel, strict=True)]
    # Without the extra padding a last, partial stride would be dropped.
    extra = [0 if isinstance(n, int) and n % step == 0 else step - 1 for n, step in zip(sizes, steps, strict=True)]
    z = _correlate(u, shifted, steps, [k - 1 + e for k, e in zip(kernel, extra, strict=True)])
    if math.prod(steps) == 1:
        return z
    interleaved = [axis for i in range(dims) for axis in (2 + dims + i, 2 + i)]
    whole = [n * step for n, step in zip(z.shape[2:], steps, strict=True)]
    z = (
        z.unflatten(1, [weight.shape[1], *steps])
        .permute(0, 1, *interleaved)
        .reshape(u.shape[0], weight.shape[1], *whole)
    )
    for i in range(dims):
        z = z.narrow(2 + i, extra[i], sizes[i])
    return z.clone(memory_format=torch.contiguous_format)


def _weight_gradient(x: Tensor, u: Tensor, weight: Tensor) -> Tensor:
    # With one input channel, the channels-last kernel is about six times faster than the default one.
    gradient = torch.nn.grad.conv2d_weight if x.ndim == 4 else torch.nn.grad.conv3d_weight
    return gradient(channels_last(x), weight.shape, channels_last(u))


class _Bilinear(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        if not torch.compiler.is_compiling():
            ctx.save_for_forward(*inputs)


class _Correlate(_Bilinear):
    @staticmethod
    def forward(x: Tensor, weight: Tensor, shifted: Tensor) -> Tensor:
        return _correlate(x, weight)

    @staticmethod
    def backward(ctx: Any, u: Tensor) -> tuple[Tensor | None, ...]:
        x, weight, shifted = ctx.saved_tensors
        u = u.to(weight.dtype)
        by_x = spread(u, weight, shifted) if ctx.needs_input_grad[0] else None
        return by_x, _weight_gradient(x, u, weight) if ctx.needs_input_grad[1] else None, None


class _Spread(_Bilinear):
    @staticmethod
    def forward(u: Tensor, weight: Tensor, shifted: Tensor) -> Tensor:
        return _spread(u, weight, shifted)

    @staticmethod
    def backward(ctx: Any, x: Tensor) -> tuple[Tensor | None, ...]:
        u, weight, shifted = ctx.saved_tensors
        x = x.to(weight.dtype)
        by_u = correlate(x, weight, shifted) if ctx.needs_input_grad[0] else None
        return by_u, _weight_gradient(x, u, weight) if ctx.needs_input_grad[1] else None, None


# Forward-mode rules are kept apart because torch.compile refuses a function that has one.


class _CorrelateWithTangent(_Correlate):
    @staticmethod
    def jvp(ctx: Any, dx: Tensor, dweight: Tensor, _: Tensor) -> Tensor:
        x, weight, _ = ctx.saved_tensors
        return _correlate(dx, weight) + _correlate(x, dweight)


class _SpreadWithTangent(_Spread):
    @staticmethod
    def jvp(ctx: Any, du: Tensor, dweight: Tensor, _: Tensor) -> Tensor:
        u, weight, shifted = ctx.saved_tensors
        return _spread(du, weight, shifted) + _spread(u, dweight, shifted_copies(dweight))
