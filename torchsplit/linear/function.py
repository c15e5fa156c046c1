"""A user's function as a linear map."""

import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, Self

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..checks import is_concrete, require
from ..component import call_user
from ..internals import are_transforms_active, map_tensors
from ..spaces import Scalar, Vector, inner, leaves, norm, ratio, real_dtype, scale
from .base import LinearOperator
from .inputs import require_floating

_POWER_STEPS = 40
_HEADROOM = 1.05


class LinearFunction(LinearOperator):
    """A linear function of a batch as a `LinearOperator`, with its adjoint by autograd.

    Each call of a solver first tries the function on a random input, and refuses it if it is found not to be linear,
    not to match ``adjoint``, or to exceed ``norm``.

    Args:
        function: maps a tensor of shape ``(batch, *shape)`` to a tensor or a list of tensors, each sample on its own.
            The parameters of an `nn.Module` are learned.
        shape: the shape of one input, without the batch axis.
        norm: an upper bound on the norm. Certificates then call the map *declared*. Without one the norm is
            estimated by power iteration at each call, which proves nothing, and they call it *unknown*.
        adjoint: the adjoint, if you have it. Autograd's costs one more evaluation of ``function``.
        complex_input: whether the input is complex.
    """

    _estimate: Tensor | None = None

    def __init__(
        self,
        function: Callable[[Tensor], Vector],
        shape: Sequence[int],
        *,
        norm: float | None = None,
        adjoint: Callable[[Vector], Tensor] | None = None,
        complex_input: bool = False,
    ) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(f"LinearFunction takes a function, not a {type(function).__name__}.")
        if not isinstance(shape, Sequence) or not all(isinstance(n, int) and n > 0 for n in shape):
            raise ValueError(f"shape is the shape of one input, such as (1, 64, 64), not {shape!r}.")
        if norm is not None and not 0 <= norm < math.inf:
            raise ValueError(f"norm must be finite and not negative, not {norm}.")
        self.function, self.given_adjoint = function, adjoint
        self.shape, self.complex_input = tuple(shape), complex_input
        self.norm = None if norm is None else float(norm)
        self.basis = "unknown" if norm is None else "declared"

    def forward(self, x: Tensor) -> Vector:
        name = type(self).__name__
        require_floating(x, name)
        if x.shape[1:] != self.shape:
            raise ValueError(f"This {name} takes samples of shape {self.shape}, but the batch is {tuple(x.shape)}.")
        if x.is_complex() and not self.complex_input:
            raise TypeError(f"This {name} takes a real tensor, not {x.dtype}. Give it complex_input=True.")
        return self._evaluate(x.to(self._dtype(x)))

    def adjoint(self, y: Vector) -> Tensor:
        if self.given_adjoint is not None:
            return call_user(self.given_adjoint, y)
        first = leaves(y)[0]
        shape, dtype = (first.shape[0], *self.shape), self._dtype(first)
        if torch.compiler.is_compiling() or are_transforms_active():
            origin = torch.zeros(shape, dtype=dtype, device=first.device)
            return torch.func.vjp(lambda x: leaves(self._evaluate(x)), origin)[1](leaves(y))[0]
        differentiable, inferring = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            origin = torch.zeros(shape, dtype=dtype, device=first.device, requires_grad=True)
            with _OrdinaryTensors() if inferring else nullcontext():
                outputs = leaves(self._evaluate(origin))
            if not all(output.requires_grad for output in outputs):
                raise ValueError("Autograd cannot differentiate this function. Give its adjoint with adjoint=.")
            weights = [_ordinary(t).to(output.dtype) for t, output in zip(leaves(y), outputs, strict=True)]
            return torch.autograd.grad(outputs, origin, weights, create_graph=differentiable)[0]

    def norm_bound(self) -> Scalar:
        if self.norm is not None:
            return self.norm
        if self._estimate is not None:
            return self._estimate
        held = (
            t for t in itertools.chain(self.parameters(), self.buffers()) if t.is_floating_point() or t.is_complex()
        )
        return self._estimate_norm(self._probe(next(held, torch.empty(0)), 1)).squeeze(0)

    def prepare(self, x: Tensor) -> Self:
        with torch.no_grad():
            self(x)
        probe = self._probe(x, x.shape[0])
        if is_concrete(x):
            self._check(probe)
        return self if self.norm is not None else self.replace(_estimate=self._estimate_norm(probe))

    def _evaluate(self, x: Tensor) -> Vector:
        return call_user(self.function, x)

    def _dtype(self, like: Tensor) -> torch.dtype:
        return torch.promote_types(like.dtype, torch.complex64) if self.complex_input else real_dtype(like)

    def _probe(self, like: Tensor, batch: int) -> Tensor:
        """A unit vector, the same for every sample and call, that leaves the global random state alone."""
        generator = torch.Generator().manual_seed(0)
        v = torch.randn(1, *self.shape, generator=generator, dtype=self._dtype(like), device="cpu").to(like.device)
        return scale(1 / norm(v), v).expand(batch, *self.shape).contiguous()

    def _estimate_norm(self, v: Tensor) -> Tensor:
        with torch.no_grad():
            for _ in range(_POWER_STEPS):
                v = self.normal(v)
                v = scale(ratio(1, norm(v)), v)
        return _HEADROOM * norm(self(v))

    @torch.no_grad()
    def _check(self, v: Tensor) -> None:
        name, image = type(self).__name__, self(v)
        length = norm(image)
        precisions = [length.dtype, *[t.dtype for t in self.parameters() if t.is_floating_point()]]
        tolerance = max(torch.finfo(dtype).eps for dtype in precisions) ** (1 / 3)
        require(norm(self(-2 * v) + 2 * image) <= tolerance * length, f"The function of {name} is not linear.")
        back = self.adjoint(image)
        require(
            (inner(v, back) - length**2).abs() <= tolerance * length**2,
            f"{name} fails the test ⟨Lx, y⟩ = ⟨x, L*y⟩: its function is not linear, or its adjoint is wrong.",
        )
        if self.norm is not None:
            seen = ratio(norm(back), length)
            require(
                seen <= self.norm * (1 + tolerance),
                f"{name} was given norm={self.norm:g},",
                lambda: f"but its norm is at least {float(seen.max()):.4g}.",
            )


class _OrdinaryTensors(TorchFunctionMode):
    """Copy the tensors that were made in inference mode as they are used, since autograd refuses to save those."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = map_tensors(_ordinary, (args, kwargs or {}))
        return func(*args, **kwargs)


def _ordinary(t: Tensor) -> Tensor:
    return t.clone() if t.is_inference() else t
