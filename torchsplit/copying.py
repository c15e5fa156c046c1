"""Copying a module that may hold computed tensors."""

import copy

from torch import Tensor

from .component import Module


def copy_module(module: Module) -> Module:
    """A deep copy. A tensor that autograd computed is shared instead, so that its gradient reaches its source."""
    held = [value for part in module.modules() for value in (*vars(part).values(), *part._buffers.values())]
    held += [item for value in held if isinstance(value, list | tuple) for item in value]
    return copy.deepcopy(module, {id(t): t for t in held if isinstance(t, Tensor) and not t.is_leaf})
