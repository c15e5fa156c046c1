"""The lifting for constraints given by matrices: equations are eliminated, and one factorisation serves every step."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...checks import is_captured, is_concrete, require
from ...linear.dense import LARGEST, identity_like
from ...linear.inputs import is_untraced
from ...operators.closed_forms.flats import _orthonormalise
from ...operators.closed_forms.held_matrix import multiply
from ...operators.closed_forms.sets import Point
from ...spaces import per_sample
from .constraints import Constraint
from .lifting import Pull
from .polyhedra import multipliers


class Factors(NamedTuple):
    """All that depends on the matrices alone.

    Attributes:
        equations: ``E``, ``W``, the orthonormal rows ``WE`` and their pseudo-inverse, if there are equations.
        scales: the factor on each row of the other matrices.
        K: those rows, scaled, on the kernel of the equations. ``U``, ``singular`` and ``Vh`` decompose it.
    """

    equations: tuple[Tensor, Tensor, Tensor, Tensor] | None
    scales: Tensor
    K: Tensor
    U: Tensor
    singular: Tensor
    Vh: Tensor


class Kept:
    """The last factors, with copies of their matrices. They serve equal values only, so they cannot go stale."""

    entry: tuple[Any, list[Tensor], Factors] | None = None

    def factors(self, matrices: list[Tensor], kinds: list[str], eps: float) -> Factors:
        """The factors of these matrices."""
        if not all(is_untraced(M) and is_concrete(M) and not is_captured(M) for M in matrices):
            return _factorise(matrices, kinds, eps)
        key, entry = (kinds, eps, matrices[0].dtype, matrices[0].device, torch.is_inference_mode_enabled()), self.entry
        if entry is None or entry[0] != key or not all(map(torch.equal, entry[1], matrices)):
            entry = self.entry = key, [M.detach().clone() for M in matrices], _factorise(matrices, kinds, eps)
        return entry[2]

    def __reduce__(self) -> tuple[Any, ...]:
        return Kept, ()


def matrices_of(constraints: Sequence[Constraint], z: Tensor) -> list[Tensor] | None:
    """Each constraint's map as a dense matrix along the last axis, if that is possible and of use."""
    if all(constraint.is_direct for constraint in constraints):
        return None
    found = []
    for constraint in constraints:
        M = _dense(constraint, z)
        if M is None or M.shape[-1] != z.shape[-1] or (M.is_complex() and not z.is_complex()):
            return None
        found.append(M.to(z.dtype))
    return found


def _dense(constraint: Constraint, z: Tensor) -> Tensor | None:
    n = z.shape[-1]
    if constraint.is_direct:
        return identity_like(z) if n <= LARGEST else None
    M = constraint.L.as_matrix(z)
    if M is None or M.shape[-2] * n > LARGEST**2:
        return None
    if isinstance(M, Tensor):
        return M
    # SciPy's copy of a sparse matrix would lose its gradient.
    return constraint.L(identity_like(z)).mT if n <= LARGEST and M.shape[-1] == n else None


class MatrixLifting:
    """``origin`` is the point nearest to ``z`` that meets the equations, and every move stays on them."""

    least_step = 1e-10

    def __init__(self, rows: Sequence[Constraint], matrices: list[Tensor], z: Tensor, eps: float, kept: Kept) -> None:
        images = [constraint.L(z) for constraint in rows]
        self.constraints = [Constraint(row.C.prepare(v), row.L) for row, v in zip(rows, images, strict=True)]
        kinds = [_kind(constraint) for constraint in self.constraints]
        self.factors = kept.factors(matrices, kinds, eps)
        values = [c.project(v) for c, v, kind in zip(self.constraints, images, kinds, strict=True) if kind == "equal"]
        self.origin = self._on_equations(z, torch.cat(values, -1), eps) if values else z
        self.others = [c for c, kind in zip(self.constraints, kinds, strict=True) if kind != "equal"]
        self.counts = [M.shape[-2] for M, kind in zip(matrices, kinds, strict=True) if kind != "equal"]
        self.scales = _along_last(self.factors.scales, z)
        self.offset = self.scales * torch.cat([z[..., :0], *[other.L(self.origin) for other in self.others]], -1)
        is_polyhedron = z.ndim == 2 and not z.is_complex() and "whole" not in kinds
        self.patience = max(100, self.factors.singular.shape[-1]) if is_polyhedron else math.inf

    def _on_equations(self, z: Tensor, b: Tensor, eps: float) -> Tensor:
        assert self.factors.equations is not None
        E, W, rows, back = self.factors.equations
        target = multiply(W, b)
        with torch.no_grad():
            # Each equation is held to the rounding of its own terms. Those that it depends on pass theirs on.
            least = multiply(back, target)
            terms = multiply(E.abs(), least.abs()) + b.abs()
            allowed = (4 * eps + 1e-11) * (terms + multiply((E @ back @ W).abs(), terms))
            message = "The constraints have no point in common: their equations contradict each other."
            require((multiply(E, least) - b).abs() <= allowed, message)
        x = z - multiply(back, multiply(rows, z) - target)
        return x - multiply(back, multiply(rows, x) - target)  # A far z leaves its rounding in the first pass.

    def pull(self, step: Tensor) -> Pull:
        _, _, K, U, singular, Vh = self.factors
        singular, gamma = _along_last(singular, self.origin), per_sample(step, self.origin)
        inverse = 1 / (gamma + singular.square())
        to_move, to_image, Uh, V = singular * inverse, singular.square() * inverse, U.mH, Vh.mH

        def move(r: Tensor) -> Tensor:
            d = multiply(V, to_move * multiply(Uh, r))
            if is_untraced(K):
                return d
            # This adds zero, with the derivative in K of the d that solves (γ + K*K)d = K*r.
            change, fixed = K - K.detach(), K.detach()
            w = multiply(change.mH, r - multiply(fixed, d)) - multiply(fixed.mH, multiply(change, d))
            inside = multiply(Vh, w)
            return d + multiply(V, inverse * inside) + (w - multiply(V, inside)) / gamma

        def image(r: Tensor) -> Tensor:
            return multiply(U, to_image * multiply(Uh, r)) if is_untraced(K) else multiply(K, move(r))

        return Pull(move, image)

    def adjoint(self, v: Tensor) -> Tensor:
        return multiply(self.factors.K.mH, v)

    def project(self, v: Tensor) -> Tensor:
        blocks = zip(self.others, (v / self.scales).split(self.counts, -1), strict=True)
        parts = [constraint.project(block) for constraint, block in blocks]
        return self.scales * (parts[0] if len(parts) == 1 else torch.cat(parts, -1))

    def fixed_point(self, s: Tensor, step: Tensor, wanted: Tensor) -> Tensor:
        low, high = (self.project(torch.full_like(s, far)) - self.offset for far in (-math.inf, math.inf))
        reduced = self.factors.U * self.factors.singular[..., None, :]
        s = s.clone()
        for n in wanted.nonzero()[:, 0].tolist():
            K = reduced.expand(len(s), -1, -1)[n]
            if (found := multipliers(K, low[n], high[n])) is not None:
                s[n] = self.offset[n] - K @ (found @ K) + step[n] * found
        return s


def _kind(constraint: Constraint) -> str:
    """A box stays a box if each row has a scale of its own. Another set needs one scale for all its rows."""
    return "equal" if type(constraint.C) is Point else "whole" if constraint.C.box_sides is None else "box"


def _along_last(t: Tensor, like: Tensor) -> Tensor:
    return t if t.ndim == 1 else t.reshape(len(t), *[1] * (like.ndim - 2), t.shape[-1])


def _joined(parts: list[Tensor]) -> Tensor:
    batch = torch.broadcast_shapes(*[M.shape[:-2] for M in parts])
    return torch.cat([M.expand(*batch, *M.shape[-2:]) for M in parts], -2)


def _factorise(matrices: list[Tensor], kinds: list[str], eps: float) -> Factors:
    equal = [M for M, kind in zip(matrices, kinds, strict=True) if kind == "equal"]
    equations = None
    if equal:
        E = _joined(equal)
        equations = E, *_orthonormalise(E, 4 * max(E.shape[-2:]) ** 0.5 * eps)
    blocks, scales = [matrices[0][..., :0, :]], [matrices[0].real[..., :0, :1].detach()]
    for M, kind in zip(matrices, kinds, strict=True):
        if kind == "equal":
            continue
        reduced = M if equations is None else M - M @ equations[3] @ equations[2]
        whole, size = (torch.linalg.vector_norm(t, dim=-1, keepdim=True) for t in (M, reduced))
        size = size.maximum(1e-3 * whole)  # The equations may fix a row's value, and leave only rounding of it.
        size = size if kind == "box" else size.amax(-2, keepdim=True).expand_as(size)
        scales.append(1 / torch.where(size > 0, size, 1))
        blocks.append(scales[-1] * reduced)
    K = _joined(blocks)
    return Factors(equations, _joined(scales)[..., 0], K, *torch.linalg.svd(K.detach(), full_matrices=False))
