"""Fast kernels for a filter bank without padding, and for its adjoint, in 2 and 3 dimensions.

PyTorch's transposed convolution to a few channels leaves most vector lanes idle. The same sums, written as a strided
convolution with shifted copies of the filters or as a matrix product, fill them. Autograd would go back to the slow
kernel, so each of the pair is the other's backward.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.grad import conv2d_weight, conv3d_weight

from .inputs import is_fused
from .onednn import Tiles

LARGE = 2**17
MOST_TAPS = 64
"""On a CPU the adjoint is a matrix product from this many responses, if a filter has no more taps than this."""

MOST_EAGER_TAPS = 32 if torch.backends.cpu.get_cpu_capability() == "AVX512" else MOST_TAPS
"""With AVX-512 a convolution runs at twice the rate and the product may not, so the convolution wins sooner."""

MOST_TILED = 2**17
"""In pixels. Beyond this the planes of `Tiles` leave the cache."""

BAND = 2**20
"""How many numbers that product makes at a time."""


def channels_last(t: Tensor) -> Tensor:
    """``t`` with its channels innermost in memory, where convolutions are fastest."""
    return t.to(memory_format=torch.channels_last if t.ndim == 4 else torch.channels_last_3d)


def laid_out(weight: Tensor) -> Tensor:
    """Filters in their fastest layout. A traced loop needs that of their gradient, and its kernels choose their own."""
    return (
        weight.clone(memory_format=torch.contiguous_format) if torch.compiler.is_compiling() else channels_last(weight)
    )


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
    return laid_out(torch.stack(copies, 1).flatten(0, 1))


def correlate(x: Tensor, weight: Tensor, shifted: Tensor) -> Tensor:
    """The cross-correlation of ``x`` with ``weight`` where they overlap fully. ``shifted`` is its `shifted_copies`."""
    if not (torch.is_grad_enabled() and (x.requires_grad or weight.requires_grad)):
        return _respond(x, weight)
    if torch.compiler.is_compiling():
        return _CorrelateToLastAxis.apply(x, weight, shifted).movedim(-1, 1)
    return _CorrelateWithTangent.apply(x, weight, shifted)


def spread(u: Tensor, weight: Tensor, shifted: Tensor) -> Tensor:
    """The adjoint of `correlate`."""
    if not (torch.is_grad_enabled() and (u.requires_grad or weight.requires_grad)):
        return _spread(u, weight, shifted)
    return (_Spread if torch.compiler.is_compiling() else _SpreadWithTangent).apply(u, weight, shifted)


def _correlate(x: Tensor, weight: Tensor, stride: Any = 1, padding: Any = 0) -> Tensor:
    return (F.conv2d if x.ndim == 4 else F.conv3d)(x, weight, None, stride, padding)


def _respond(x: Tensor, weight: Tensor) -> Tensor:
    return (torch.ops.torchsplit.respond if is_fused() else _correlate)(x, weight)


def _spread(u: Tensor, weight: Tensor, shifted: Tensor) -> Tensor:
    if Tiles.suit(u, weight) and LARGE <= u.numel() <= MOST_TILED * len(weight):
        return Tiles(weight)(u).contiguous()
    if u.is_cpu and u.ndim == 4 and math.prod(weight.shape[1:]) <= MOST_TAPS and not torch.compiler.is_exporting():
        if torch.compiler.is_compiling():
            return torch.ops.torchsplit.scatter(u, weight)
        if u.numel() >= LARGE and math.prod(weight.shape[1:]) <= MOST_EAGER_TAPS:
            return _scatter(u, weight)
    steps, kernel, dims = strides(weight), weight.shape[2:], u.ndim - 2
    sizes = _spread_shape(u, weight)[2:]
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


def _scatter(u: Tensor, weight: Tensor) -> Tensor:
    """The adjoint on a CPU: one matrix product gives a plane for each tap, and the planes are shifted and added.

    This does no redundant arithmetic. It goes by bands of rows, so that the planes stay in the cache.
    """
    (batch, _, height, width), (channels, tall, wide) = u.shape, weight.shape[1:]
    taps = weight.flatten(1).T.contiguous().expand(batch, -1, -1)
    rows = max(1, BAND // (batch * taps.shape[1] * width))
    out = None
    for top in range(0, height, rows):
        band = u[:, :, top : top + rows]
        planes = torch.bmm(taps, band.flatten(2)).view(batch, channels, tall, wide, -1, width)
        lines = F.pad(planes[:, :, :, 0], (0, wide - 1))
        for j in range(1, wide):
            lines.narrow(-1, j, width).add_(planes[:, :, :, j])
        out = lines.new_zeros(_spread_shape(u, weight)) if out is None else out
        for i in range(tall):
            out.narrow(2, top + i, band.shape[2]).add_(lines[:, :, i])
    assert out is not None
    return out


def _spread_shape(u: Tensor, weight: Tensor) -> list[int]:
    return [u.shape[0], weight.shape[1], *[n + k - 1 for n, k in zip(u.shape[2:], weight.shape[2:], strict=True)]]


def _weight_gradient(x: Tensor, u: Tensor, weight: Tensor) -> Tensor:
    return (torch.ops.torchsplit.filter_gradient if is_fused() else _filter_gradient)(x, u, weight.shape)


def _filter_gradient(x: Tensor, u: Tensor, shape: Sequence[int]) -> Tensor:
    # With one input channel, the channels-last kernel is about six times faster than the default one.
    gradient = conv2d_weight if x.ndim == 4 else conv3d_weight
    return gradient(channels_last(x), shape, channels_last(u)).clone(memory_format=torch.contiguous_format)


def _empty_responses(x: Tensor, weight: Tensor) -> Tensor:
    sizes = [n - k + 1 for n, k in zip(x.shape[2:], weight.shape[2:], strict=True)]
    return channels_last(x.new_empty(x.shape[0], weight.shape[0], *sizes))


def _hide(name: str, schema: str, kernel: Callable[..., Tensor], empty: Callable[..., Tensor]) -> None:
    """Make a kernel opaque to the compiler, which would unroll its bands or choose a slower layout for it."""
    name = f"torchsplit::{name}"
    torch.library.define(name, f"({schema}) -> Tensor")
    torch.library.impl(name, "CompositeExplicitAutograd", kernel)
    torch.library.impl(name, "Meta", empty)


_hide(
    "respond", "Tensor x, Tensor weight", lambda x, w: channels_last(_correlate(x, channels_last(w))), _empty_responses
)
_hide("scatter", "Tensor u, Tensor weight", _scatter, lambda u, weight: u.new_empty(_spread_shape(u, weight)))
_hide("filter_gradient", "Tensor x, Tensor u, SymInt[] shape", _filter_gradient, lambda x, u, shape: x.new_empty(shape))


class _Bilinear(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        if not torch.compiler.is_compiling():
            ctx.save_for_forward(*inputs)


def _correlate_backward(ctx: Any, u: Tensor) -> tuple[Tensor | None, ...]:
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


class _CorrelateToLastAxis(_Bilinear):
    """The compiler makes an incoming gradient contiguous, which costs nothing only if the channels come last."""

    @staticmethod
    def forward(x: Tensor, weight: Tensor, shifted: Tensor) -> Tensor:
        return _respond(x, weight).movedim(1, -1)

    @staticmethod
    def backward(ctx: Any, u: Tensor) -> tuple[Tensor | None, ...]:
        return _correlate_backward(ctx, u.movedim(-1, 1))


# Forward-mode rules are kept apart because torch.compile refuses a function that has one.


class _CorrelateWithTangent(_Bilinear):
    @staticmethod
    def forward(x: Tensor, weight: Tensor, shifted: Tensor) -> Tensor:
        return _correlate(x, weight)

    @staticmethod
    def backward(ctx: Any, u: Tensor) -> tuple[Tensor | None, ...]:
        return _correlate_backward(ctx, u)

    @staticmethod
    def jvp(ctx: Any, dx: Tensor, dweight: Tensor, _: Tensor) -> Tensor:
        x, weight, _ = ctx.saved_tensors
        return _correlate(dx, weight) + _correlate(x, dweight)


class _SpreadWithTangent(_Spread):
    @staticmethod
    def jvp(ctx: Any, du: Tensor, dweight: Tensor, _: Tensor) -> Tensor:
        u, weight, shifted = ctx.saved_tensors
        return _spread(du, weight, shifted) + _spread(u, dweight, shifted_copies(dweight))
