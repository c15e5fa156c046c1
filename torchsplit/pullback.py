"""Gradients given by formula, for values that autograd would differentiate badly or at great cost."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .internals import are_transforms_active, in_forward_mode


def needs_gradient(*values: object) -> bool:
    """Whether autograd is recording for any of ``values``."""
    return torch.is_grad_enabled() and any(isinstance(value, Tensor) and value.requires_grad for value in values)


def refuse_tangent(t: Tensor, name: str) -> None:
    """Refuse a tensor that carries a forward-mode derivative."""
    if in_forward_mode() and forward_ad.unpack_dual(t).tangent is not None:
        raise NotImplementedError(f"{name} has no forward-mode derivative. In place of jvp, use torch.func.vjp.")


def with_pullback(
    values: list[Tensor], inputs: list[Tensor], pullback: Callable[..., list[Tensor]], name: str, *, remedy: str = ""
) -> list[Tensor]:
    """Make detached ``values`` a function of ``inputs``.

    ``pullback`` maps the gradients of the values to those of the inputs. It is a first derivative only, so asking
    for a second one raises an error that starts with ``name``. With a ``remedy``, so does asking for its graph.
    """
    for t in inputs:
        refuse_tangent(t, name)
    return list(_Attach.apply(pullback, f"{name}\n{remedy}", len(values), *values, *inputs))


def without_derivative(derivative: Tensor, name: str, *sources: Tensor) -> Tensor:
    """A first derivative that depends on ``sources``, and raises an error if it is differentiated."""
    return _Refuse.apply(name, derivative, *sources)


class _Attach(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(pullback: Any, label: str, count: int, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple([value.clone() for value in tensors[:count]])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.pullback, ctx.label, ctx.count = inputs[:3]
        ctx.save_for_backward(*inputs[3 + inputs[2] :])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        name, remedy = ctx.label.split("\n")
        if remedy and torch.is_grad_enabled() and not are_transforms_active():
            raise NotImplementedError(f"{name} has first derivatives only, and no second derivatives. {remedy}")
        with torch.no_grad():
            results = ctx.pullback(*gradients)
        if torch.is_grad_enabled() and not torch.compiler.is_compiling():
            results = [without_derivative(result, name, *gradients, *ctx.saved_tensors) for result in results]
        return (None,) * (3 + ctx.count) + tuple(results)


class _Refuse(torch.autograd.Function):
    """Unlike ``once_differentiable``, this raises also where the incoming gradient is a constant."""

    generate_vmap_rule = True

    @staticmethod
    def forward(name: str, result: Tensor, *sources: Tensor) -> Tensor:
        return result.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.label = inputs[0]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise NotImplementedError(f"{ctx.label} has first derivatives only, and no second derivatives.")
