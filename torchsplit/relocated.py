"""The module paths of release 1, which pickles, configs and programs may name, as aliases of today's."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, cast

# Old package, new package, and the modules: "name", or "old:new" where the name differs too.
_MOVES = [
    ("iterations", "iterations.core", "base plan ranges roles"),
    ("iterations", "iterations.subproblems", "inversion:kernel_inverse metric"),
    ("iterations", "iterations.wrappers", "wrapper:base haugazeau inertial inexact variable_metric"),
    (
        "iterations",
        "iterations.methods",
        "admm backward_forward chambolle_pock chen_teboulle combettes_pesquet composite_partial_inverse "
        "composition_method condat_vu davis_yin douglas_rachford dual_forward_backward dykstra euler extragradient "
        "forward_backward half_forward krasnoselskii_mann lagrangian_tseng monotone_skew partial_inverse "
        "peaceman_rachford primal_dual_douglas_rachford projective proximal_admm proximal_point "
        "renormed_forward_backward renormed_proximal_point tseng warped",
    ),
    (
        "operators",
        "operators.closed_forms",
        "affine balls barriers distances flats least_squares losses norms sets spectral",
    ),
    (
        "operators",
        "operators.calculus",
        "composite embeddings firm_map kernel_resolvents parallel partial_inverse product resolvent_composition "
        "shifted skew yosida",
    ),
    ("operators", "operators.inner", "iterated"),
    ("networks", "networks.engine", "loop shortfall snapshot"),
    ("networks", "networks.certificates", "certificate report"),
    ("imaging", "imaging.forward_models", "ct downsample kernels mri physics"),
    ("imaging", "imaging.restorers", "adaptive fast firm guide restorer:base"),
    ("imaging", "imaging.io", "files picture samples"),
    ("imaging", "imaging.photos", "noise quality"),
    ("imaging", "storage", "checkpoint"),
    ("training", "training", "module:restoration"),
]
RELOCATED = {
    f"torchsplit.{old}.{name.partition(':')[0]}": f"torchsplit.{new}.{name.rpartition(':')[2]}"
    for old, new, names in _MOVES
    for name in names.split()
}


class Aliases:
    """Imports an old path as the module that took its place."""

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, cast(Any, self)) if fullname in RELOCATED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(RELOCATED[module.__name__])


sys.meta_path.append(Aliases())
