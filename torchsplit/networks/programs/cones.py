"""The cones that the program solver knows, each with the eigenvectors and eigenvalues of its projection's Jacobian."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...operators.closed_forms.exponential import ExponentialCone, locate
from ...operators.closed_forms.sets import SecondOrderCone
from ...operators.closed_forms.spectral import SemidefiniteCone, divided_differences


class Frame(NamedTuple):
    """A projection, and its Jacobian ``back ∘ diag(slopes) ∘ turn``.

    ``turn`` is orthogonal and ``back`` is its inverse. They take several vectors for each sample, along dimension 1.
    """

    point: Tensor
    slopes: Tensor
    turn: Callable[[Tensor], Tensor]
    back: Callable[[Tensor], Tensor]


class Cones(NamedTuple):
    """Consecutive rows that hold cones of one kind. ``shape`` is their count, and then the shape of each."""

    operator: Any
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        """How many rows."""
        return torch.Size(self.shape).numel()

    def project(self, rows: Tensor) -> Tensor:
        """The projection of ``(batch, size)``."""
        return self.operator.project(rows.unflatten(1, self.shape)).flatten(1)

    def frame(self, rows: Tensor) -> Frame:
        """The frame at ``(batch, size)``."""
        point, slopes, *maps = FRAMES[type(self.operator)](rows.unflatten(1, self.shape))
        turn, back = (lambda v, f=f: f(v.unflatten(2, self.shape)).flatten(2) for f in maps)
        return Frame(point.flatten(1), slopes.flatten(1), turn, back)


def cones_of(operator: Any, like: Tensor) -> Cones | None:
    """A prepared operator as `Cones`, if it is one of those here, along the last dimensions."""
    axes = 2 if type(operator) is SemidefiniteCone else 1
    if type(operator) not in FRAMES or like.shape[-1] < 2 or getattr(operator, "dim", -1) not in (-1, like.ndim - 1):
        return None
    return Cones(type(operator)(), (like.shape[1:-axes].numel(), *like.shape[-axes:]))


def _second_order(v: Tensor) -> Frame:
    """A reflection turns ``u`` onto its first axis, and another turns the ray and its normal onto the first two."""
    t, u = v[..., :1], v[..., 1:]
    size, sign = u.norm(dim=-1, keepdim=True), torch.where(u[..., :1] > 0, -1.0, 1.0).to(v)
    mirror = torch.cat([0 * t, u[..., :1] - sign * size, u[..., 1:]], -1)
    mirror = (2**0.5 * mirror / mirror.norm(dim=-1, keepdim=True)).nan_to_num(0, 0, 0)[:, None]
    around = ((1 + t / size) / 2).expand_as(v)[..., 2:]
    slopes = torch.where(size <= -t, 0, torch.where(size <= t, 1, torch.cat([1 + 0 * t, 0 * t, around], -1)))

    def reflect(w: Tensor) -> Tensor:
        return torch.addcmul(w, mirror, (mirror * w).sum(-1, keepdim=True), value=-1)

    def mix(w: Tensor) -> Tensor:
        a, b, s = w[..., :1] / 2**0.5, w[..., 1:2] / 2**0.5, sign[:, None]
        return torch.cat([a + s * b, s * a - b, w[..., 2:]], -1)

    return Frame(SecondOrderCone().project(v), slopes, lambda w: mix(reflect(w)), lambda w: reflect(mix(w)))


def _semidefinite(v: Tensor) -> Frame:
    """In the basis of eigenvectors, the symmetric part goes above the diagonal and the skew part below it."""
    values, V = torch.linalg.eigh((v + v.mT).nan_to_num(0, 0, 0) / 2)
    point, ones = (V * values.relu()[..., None, :]) @ V.mT, torch.ones_like(v[0, 0])
    across = (ones.triu(1) + ones.tril(-1)) / 2**0.5
    own, V = ones.triu() - ones.tril(-1), V[:, None]
    own = own * torch.where(across > 0, across, 1)

    def mix(w: Tensor) -> Tensor:
        return torch.addcmul(own * w, across, w.mT)

    slopes = divided_differences(values, values.relu(), values > 0).triu()
    return Frame((point + point.mT) / 2, slopes, lambda w: mix(V.mT @ w @ V), lambda w: V @ mix(w) @ V.mT)


def _exponential(v: Tensor) -> Frame:
    """Over the curved part: the ray, the normal, and the direction in which the boundary bends."""
    inside, polar, curved, rho = locate((v / v.abs().amax(-1, keepdim=True).clamp_min(1e-150)).movedim(-1, 0))
    ray, normal = torch.stack([rho, 1 + 0 * rho, rho.exp()], -1), torch.stack([1 + 0 * rho, 1 - rho, -(-rho).exp()], -1)
    lengths = ray.norm(dim=-1), normal.norm(dim=-1)
    ray, normal = ray / lengths[0][..., None], normal / lengths[1][..., None]
    along, off = (v * ray).sum(-1).relu(), (v * normal).sum(-1).relu()
    bend = (along / (along + off * (-2 * rho).exp() * (lengths[0] / lengths[1]) ** 3)).nan_to_num(0.5)
    inside, polar, curved = inside[..., None], polar[..., None], curved[..., None]
    kept = inside | (~polar & (v * v.new_tensor([-1, 1, 1]) > 0))
    basis = torch.stack([ray, normal, torch.linalg.cross(ray, normal)], -2)
    basis = torch.where(curved[..., None], basis, torch.eye(3, dtype=v.dtype, device=v.device))

    def times(M: Tensor) -> Callable[[Tensor], Tensor]:
        return lambda w: torch.einsum("bcij,bncj->bnci", M, w)

    slopes = torch.where(curved, torch.stack([1 + 0 * bend, 0 * bend, bend], -1), kept)
    return Frame(torch.where(curved, along[..., None] * ray, kept * v), slopes, times(basis), times(basis.mT))


FRAMES = {SecondOrderCone: _second_order, SemidefiniteCone: _semidefinite, ExponentialCone: _exponential}
