"""Every use of a private part of PyTorch. Where a release lacks one, that costs a feature and not the import."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pkgutil import resolve_name
from typing import Any

import torch
from torch import Tensor

MISSING: list[str] = []
"""The private names that this PyTorch lacks."""


def _find(name: str, otherwise: Any = None) -> Any:
    try:
        return resolve_name(name)
    except (ImportError, AttributeError):
        MISSING.append(name)
        return otherwise


def _needed_for(feature: str, name: str) -> Any:
    def refuse(*_: Any, **__: Any) -> Any:
        raise NotImplementedError(
            f"{feature} needs {name.replace(':', '.')}, which torch {torch.__version__} lacks. Upgrade torchsplit, or "
            "use an earlier torch."
        )

    return _find(name, refuse)


def _never(*_: Any) -> bool:
    return False


# Without these, a fake tensor or one under `torch.func` is taken for a plain one, and PyTorch refuses to read it.
is_fake: Callable[[Tensor], bool] = _find("torch._subclasses.fake_tensor:is_fake", _never)
are_transforms_active: Callable[[], bool] = _find("torch:_C._are_functorch_transforms_active", _never)
is_legacy_batched: Callable[[Tensor], bool] = _find("torch:_C._functorch.is_legacy_batchedtensor", _never)
_is_wrapped = _find("torch:_C._functorch.is_functorch_wrapped_tensor", _never)
_is_batched = _find("torch:_C._functorch.is_batchedtensor", _never)
_unwrapped = _needed_for("torch.func", "torch:_C._functorch.get_unwrapped")
_interpreters = _find("torch:_C._functorch.get_interpreter_stack", list)

assert_on_device = _needed_for("A check in a traced graph", "torch:_assert_async")
_saved_tensor_hooks = _find("torch:_C._autograd._top_saved_tensors_default_hooks", lambda _: "perhaps")
_engine = _find("torch.autograd:Variable._execution_engine")

_HAS_LEVEL = _find("torch.autograd.forward_ad:_current_level") is not None
_tangents_enabled = _find("torch.autograd.forward_ad:_is_fwd_grad_enabled", lambda: True)
_enable_tangents = _needed_for("A solve under jvp", "torch.autograd.forward_ad:_set_fwd_grad_enabled")

_SHIELD = "Training through a network whose samples are discarded"
next_node_number: Callable[[], int] = _needed_for("Training around your own network", "torch.autograd:_get_sequence_nr")
DispatchMode: Any = _find("torch.utils._python_dispatch:TorchDispatchMode", object)
push_mode = _needed_for(_SHIELD, "torch.utils._python_dispatch:_push_mode")
pop_mode = _needed_for(_SHIELD, "torch.utils._python_dispatch:_pop_mode")


def _plain_map(function: Callable[[Any], Any], tree: Any) -> Any:
    if type(tree) is dict:
        return {key: _plain_map(function, value) for key, value in tree.items()}
    if type(tree) in (list, tuple):
        return type(tree)([_plain_map(function, item) for item in tree])
    return function(tree)


def _plain_leaves(tree: Any) -> list[Any]:
    found: list[Any] = []
    _plain_map(found.append, tree)
    return found


# Without these, only plain lists, tuples and dictionaries are looked into.
tree_map = _find("torch.utils._pytree:tree_map", _plain_map)
tree_leaves = _find("torch.utils._pytree:tree_leaves", _plain_leaves)


def map_tensors(function: Callable[[Tensor], Any], tree: Any) -> Any:
    """``tree`` with ``function`` applied to each tensor in it."""
    return tree_map(lambda leaf: function(leaf) if isinstance(leaf, Tensor) else leaf, tree)


def across_maps(t: Tensor) -> Tensor:
    """All the values of a tensor that `torch.vmap` maps over, and any other tensor as it is."""
    if torch.compiler.is_compiling():
        return t
    inner, mapped = t, False
    while _is_wrapped(inner):
        inner, mapped = _unwrapped(inner), mapped or _is_batched(inner)
    return inner if mapped else t


def active_transforms() -> list[str]:
    """The transforms of `torch.func` that are at work, such as ``"Vmap"``, ``"Grad"`` and ``"Jvp"``."""
    return [layer.key().name for layer in _interpreters() or ()]


def in_forward_mode() -> bool:
    """Whether tensors may carry forward-mode derivatives."""
    return _HAS_LEVEL and torch.autograd.forward_ad._current_level >= 0


def follows_tangents() -> bool:
    """Whether operations pass forward-mode derivatives on."""
    return in_forward_mode() and _tangents_enabled()


def tangents(enabled: bool) -> AbstractContextManager[None]:
    """As `torch.set_grad_enabled`, for forward-mode derivatives."""
    return _enable_tangents(enabled) if in_forward_mode() else nullcontext()


def has_saved_tensor_hooks() -> bool:
    """Whether gradient checkpointing, or the like, may be at work."""
    return _saved_tensor_hooks(False) is not None


def is_recorded_since(node: Any, number: int) -> bool:
    """Whether a node of autograd's graph was made after `next_node_number` gave ``number``."""
    return node._sequence_nr() >= number


def writes_or_views(operation: Any) -> bool:
    """Whether an operation that reaches a `DispatchMode` changes an input, or returns a view of one."""
    return operation.is_view or operation._schema.is_mutable


def version_of(t: Tensor) -> int | None:
    """How often a tensor has been changed in place, if PyTorch counts that."""
    return None if torch.compiler.is_compiling() or t.is_inference() else getattr(t, "_version", None)


def after_backward_pass(callback: Callable[[], Any]) -> None:
    """From within a backward pass, call this when the pass ends. Without PyTorch's queue, call it now."""
    if hasattr(_engine, "queue_callback"):
        _engine.queue_callback(callback)
    else:
        callback()


@contextmanager
def readable_cudnn_flag() -> Iterator[None]:
    """Let `torch.backends.cudnn.flags` and ``allow_tf32`` work while the newer flags have switched TF32 off.

    PyTorch raises an error on reading the older flag then. Writing that flag too would cure it, but would stop the
    newer ones from following `torch.backends.fp32_precision` for the rest of the process.
    """
    cudnn: Any = torch.backends.cudnn
    places = [(torch._C, "_get_cudnn_allow_tf32"), (vars(type(cudnn)).get("allow_tf32"), "getter")]
    originals = [(owner, name, getattr(owner, name)) for owner, name in places if hasattr(owner, name)]
    for owner, name, _ in originals:
        setattr(owner, name, lambda: cudnn.conv.fp32_precision == "tf32")
    try:
        yield
    finally:
        for owner, name, original in originals:
            setattr(owner, name, original)
