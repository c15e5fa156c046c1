"""An accelerator made of the CPU. Its tensors have real values, obey CUDA's rules about devices, and count their work.

Importing this registers a device for good, so it belongs in a process of its own. It says nothing of speed.
"""

import sys
from collections import Counter
from dataclasses import dataclass, field
from functools import cache

import torch
from torch import Tensor
from torch._C import DispatchKey, _SetExcludeDispatchKeyGuard
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend(rename="gpu")
torch.gpu.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
torch._C._set_only_lift_cpu_tensors(True)  # So `torch.tensor(..., device=)` is a copy that the device sees.
torch.autograd.set_multithreading_enabled(False)
torch.__future__.set_overwrite_module_params_on_conversion(True)

DEVICE, CPU = torch.device("gpu", 0), torch.device("cpu")
READS = {"_local_scalar_dense", "is_nonzero", "equal", "allclose", "_linalg_check_errors", "linalg_lstsq"}
SIZED_BY_VALUES = {"nonzero", "masked_select", "_unique2", "unique_dim", "unique_consecutive", "bincount"}
WAITS = READS | SIZED_BY_VALUES | {"_linalg_eigh", "_linalg_svd", "linalg_eig"}
FREE = ("empty", "new_empty", "detach", "_unsafe_view", "lift_fresh", "_has_compatible", "promote_types")
MOST_MATRICES = 32_000
"""cuSOLVER's batched eigendecomposition is reported to fail beyond this."""


@dataclass
class Account:
    """What the device has done, and whether it has float64."""

    double: bool = True
    launches: int = 0
    waits: Counter = field(default_factory=Counter)
    """By the line that made the host wait. A copy in either direction does."""

    def wait(self):
        frame = sys._getframe()
        while frame.f_back and not frame.f_globals["__name__"].startswith("torchsplit."):
            frame = frame.f_back
        self.waits[f"{frame.f_globals['__name__'].removeprefix('torchsplit.')}:{frame.f_lineno}"] += 1

    def clear(self):
        self.launches = 0
        self.waits.clear()


account = Account()


class OnDevice(Tensor):
    """Claims to be on `DEVICE`, and keeps its values in ``host``."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        if not account.double and host.dtype in (torch.float64, torch.complex128):
            raise TypeError(f"This device has no {host.dtype}.")
        self = Tensor._make_wrapper_subclass(
            cls, host.shape, host.stride(), host.storage_offset(), dtype=host.dtype, device=DEVICE
        )
        if host.is_conj() or host.is_neg():
            torch._C._set_conj(self, host.is_conj())
            torch._C._set_neg(self, host.is_neg())
        self.host = host
        return self

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return dispatch(operation, args, kwargs or {})

    # PyTorch does these outside its dispatcher.

    def tolist(self):
        account.wait()
        return self.host.tolist()

    def new_tensor(self, data, dtype=None, device=None):
        return torch.tensor(data, dtype=dtype or self.dtype, device=device or DEVICE)

    def __format__(self, spec):
        return format(self.cpu(), spec)

    def __repr__(self):
        return f"OnDevice({self.host})"

    def __deepcopy__(self, memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        return torch.nn.Parameter(copy, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copy


class Running(TorchDispatchMode):
    """Within this, tensors can be made on the device and moved to it."""

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return dispatch(operation, args, kwargs or {})


@cache
def facts(operation):
    """Its name, whether it launches a kernel, and whether it changes an argument."""
    name = operation.overloadpacket.__name__
    return name, not (operation.is_view or name.startswith(FREE)), operation._schema.is_mutable


def dispatch(operation, args, kwargs):
    here, there = [], []

    def unwrap(value):
        if type(value) is OnDevice:
            here.append(value)
            return value.host
        if isinstance(value, Tensor):
            there.append(value)
        elif isinstance(value, list | tuple):
            return [unwrap(item) for item in value]
        return CPU if isinstance(value, torch.device) and value.type == DEVICE.type else value

    (name, launches, writes), target = facts(operation), kwargs.get("device")
    if name == "to":  # It arrives whole in inference mode.
        with Running():
            return operation.decompose(*args, **kwargs)
    plain, options = unwrap(args), {key: unwrap(value) for key, value in kwargs.items()}
    stays = bool(here) if target is None else torch.device(target).type == DEVICE.type
    if not (here or stays):
        return operation(*args, **kwargs)
    if name in ("_to_copy", "copy_"):
        stays = isinstance(args[0], OnDevice) if name == "copy_" else stays
        if there or not stays:
            account.wait()
    elif there or kwargs or name in WAITS or "index" in name:
        enforce(operation, name, args, kwargs, there if here else [])
    account.launches += launches
    with (
        _SetExcludeDispatchKeyGuard(DispatchKey.Conjugate, False),
        _SetExcludeDispatchKeyGuard(DispatchKey.Negative, False),
    ):
        result = operation(*plain, **options)

    def wrap(value):
        if isinstance(value, list | tuple):
            return type(value)(map(wrap, value))
        if not isinstance(value, Tensor):
            return value
        written = [t for t in here if t.host is value] if writes else []
        return refitted(written[0]) if written else OnDevice(value)

    return wrap(result) if stays else result


def refitted(t):
    """``t`` with the shape of its values, which an operation such as ``squeeze_`` may have changed."""
    if (t.shape, t.stride()) != (t.host.shape, t.host.stride()):
        with torch._C._DisableTorchDispatch(), torch._C._PreserveDispatchKeyGuard():
            torch._C._set_meta_in_tls_dispatch_include(True)
            torch.ops.aten.as_strided_(t, t.host.shape, t.host.stride())
    return t


def enforce(operation, name, args, kwargs, strangers):
    """Refuse what CUDA refuses, and note where it would wait. ``strangers`` are the arguments on the CPU."""
    if name.startswith(("index_put", "_index_put")) or name == "index":
        indices = [index for index in args[1] if index is not None]
        strangers = [t for t in strangers if not any(t is index for index in indices)]
        if any(not isinstance(index, OnDevice) or index.dtype == torch.bool for index in indices):
            account.wait()
    takes_numbers = torch.Tag.pointwise in operation.tags or any(
        word in name for word in ("fill", "where", "index_put")
    )
    if name != "_has_compatible_shallow_copy_type" and any(
        t.ndim or not takes_numbers or (t is args[0] and name.endswith("_")) for t in strangers
    ):
        raise RuntimeError(f"{operation} got tensors on both {DEVICE} and the CPU.")
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{operation} on {DEVICE} got a generator on the CPU.")
    if name == "_linalg_eigh" and args[0].shape[:-2].numel() > MOST_MATRICES:
        raise RuntimeError(f"eigh got {args[0].shape[:-2].numel()} matrices at once.")
    if name in WAITS:
        account.wait()
