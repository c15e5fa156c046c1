"""A module's state in a safetensors file."""

from collections.abc import Mapping
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor, nn

from ..atomic import atomic_path
from .header import parse_header, read_metadata

COMPLEX = ":complex"
"""Ends the name of a complex tensor, which is stored with a last axis of its real and imaginary parts."""
LISTED = 5


def write_weights(model: nn.Module, path: Path, metadata: dict[str, str] | None = None) -> None:
    """Write any module's state as safetensors, atomically."""
    state, stored = model.state_dict(), {}
    for name, t in state.items():
        if not isinstance(t, Tensor) or nn.parameter.is_lazy(t) or t.layout != torch.strided:
            raise TypeError(
                f"{path}: a checkpoint holds dense, initialised tensors, and the state's {name} is not one."
            )
        # The copies also part tied weights, which safetensors refuses.
        t = t.cpu().resolve_conj().clone(memory_format=torch.contiguous_format)
        stored[name + COMPLEX * t.is_complex()] = torch.view_as_real(t) if t.is_complex() else t
    _require_finite(model, state, path)
    with atomic_path(path) as temporary:
        temporary.write_bytes(safetensors.torch.save(stored, metadata))


def read_weights(path: Path) -> dict[str, Tensor]:
    """The state in a checkpoint or a plain safetensors file."""
    metadata = read_metadata(path)[0]
    if "torchsplit" in metadata:
        parse_header(metadata["torchsplit"], path)
    try:
        return {
            name.removesuffix(COMPLEX): torch.view_as_complex(t) if name.endswith(COMPLEX) else t
            for name, t in safetensors.torch.load_file(path).items()
        }
    except RuntimeError as error:
        raise ValueError(f"{path} is damaged ({error}).") from error


def fill(model: nn.Module, weights: dict[str, Tensor], path: Path) -> None:
    """Give a module these weights, or leave it untouched and name those that do not fit."""
    own = model.state_dict(keep_vars=True)
    # Entries that a module has only at times, such as a calibration, come and go with the file.
    for prefix, part in model.named_modules(remove_duplicate=False):
        for name, like in getattr(part, "optional_state", {}).items():
            key = f"{prefix}.{name}".lstrip(".")
            own.pop(key, None)
            own |= {key: like} if key in weights else {}
    own |= {name: weights[name] for name, t in own.items() if nn.parameter.is_lazy(t) and name in weights}
    wrong = [name for name in sorted(own.keys() | weights.keys()) if _kind(own.get(name)) != _kind(weights.get(name))]
    if wrong:
        details = [
            f"For {name} the file has {_kind(weights.get(name))}, and the architecture has {_kind(own.get(name))}."
            for name in wrong[:LISTED]
        ]
        more = f" Nor do {', '.join(wrong[LISTED:][:20])}." * (len(wrong) > LISTED)
        raise ValueError(f"{path}: the weights do not fit this {type(model).__name__}. {' '.join(details)}{more}")
    # Checked after the conversion, which can itself overflow.
    weights = {name: t.to(own[name].dtype) for name, t in weights.items()}
    _require_finite(model, weights, path)
    first: dict[int, str] = {}
    for name, t in own.items():
        if not torch.equal(weights[name], weights[twin := first.setdefault(id(t), name)]):
            raise ValueError(f"{path}: {twin} and {name} are one weight in this module, but differ in the file.")
    model.load_state_dict(weights)


def _kind(t: Tensor | None) -> str:
    return "nothing" if t is None else "complex " * t.is_complex() + str(tuple(t.shape))


def _require_finite(model: nn.Module, weights: Mapping[str, Tensor], path: Path) -> None:
    """A buffer may be infinite, as a bound is."""
    learned = {name for name, _ in model.named_parameters(remove_duplicate=False)}
    for name, t in weights.items():
        if t.isnan().any() or (name in learned and t.isinf().any()):
            raise ValueError(f"{path}: the weight {name} contains NaN or infinity.")
