"""What an interior-point step needs of each cone, at a slack ``s`` inside it and a multiplier ``u`` in its dual.

With the cone's barrier ``F``, the central path is ``u = −μF′(s)``. It is linearised as ``du + RᵀR·ds``, where ``RᵀR``
takes ``s`` to ``u``. A linear map of the cone onto itself changes no step, so the units within it do not matter.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...operators.closed_forms.exponential import ExponentialCone
from ...operators.closed_forms.sets import SecondOrderCone
from ...operators.closed_forms.spectral import SemidefiniteCone
from .cones import Cones

LENGTHS = (1.0, 0.97, 0.93, 0.87, 0.78, 0.65, 0.5, 0.35, 0.2, 0.1, 0.02)
"""The steps that are tried in an exponential cone."""


class Barrier(NamedTuple):
    """A barrier near a pair ``(s, u)``.

    Attributes:
        root, back: ``R`` and ``Rᵀ``. They take several vectors for each sample, along dimension 1.
        push: ``−F′(s)``.
        bend: ``−½F‴(s)[ds, F″(s)⁻¹du]``, which corrects a step to second order (Dahl and Andersen, 2022).
        haste: for each cone, the inverse of the longest step along ``(ds, du)`` that stays inside.
    """

    root: Callable[[Tensor], Tensor]
    back: Callable[[Tensor], Tensor]
    push: Tensor
    bend: Callable[[Tensor, Tensor], Tensor]
    haste: Callable[[Tensor, Tensor], Tensor]


def orthant(s: Tensor, u: Tensor) -> Barrier:
    """A row whose multiplier is 0 is open, and takes no part."""
    root, push = (u / s).sqrt()[:, None], u.sign() / s

    def haste(ds: Tensor, du: Tensor) -> Tensor:
        return -torch.fmin(ds * push, du / u)

    return Barrier(root.mul, root.mul, push, lambda ds, du: ds * du * push, haste)


def barrier(cones: Cones, s: Tensor, u: Tensor) -> Barrier:
    """That of some cones, on their rows."""

    def on_rows(function: Any) -> Any:
        return lambda *rows: function(*[v.unflatten(-1, cones.shape) for v in rows]).flatten(rows[0].ndim - 1)

    own = BARRIERS[type(cones.operator)](s.unflatten(1, cones.shape), u.unflatten(1, cones.shape))
    return Barrier(on_rows(own.root), on_rows(own.back), own.push.flatten(1), on_rows(own.bend), on_rows(own.haste))


def centre(cones: Cones, like: Tensor) -> Tensor:
    """The rows ``e = −F′(e)``. Their sum of squares is the barrier's degree."""
    e = torch.eye(cones.shape[-1], dtype=like.dtype, device=like.device)
    if type(cones.operator) is ExponentialCone:
        e = like.new_tensor([-0.8278383990656786, 0.8051020015847954, 1.290927709856958])
    return (e[0] if type(cones.operator) is SecondOrderCone else e).expand(cones.shape).flatten()


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Along the last dimension, which stays."""
    return (a * b).sum(-1, keepdim=True)


def _second_order(s: Tensor, u: Tensor) -> Barrier:
    """The scaling of Nesterov and Todd (1997)."""
    J, pair = torch.cat([s.new_ones(1), -s.new_ones(s.shape[-1] - 1)]), torch.stack([s, u])
    size = pair[..., 1:].norm(dim=-1, keepdim=True)
    size = ((pair[..., :1] - size) * (pair[..., :1] + size)).sqrt()
    pair = pair / size
    w = (J * pair[0] + pair[1]) / (2 + 2 * dot(*pair)).sqrt() + J.relu()
    w, unit, push = (w / w[..., :1].sqrt())[:, None], (size[1] / size[0]).sqrt()[:, None], J * pair[0] / size[0]
    long, sides = unit * w, -unit * J

    def root(v: Tensor) -> Tensor:
        return (sides * v).addcmul_(long, dot(w, v))

    def bend(ds: Tensor, du: Tensor) -> Tensor:
        both, a = root(torch.stack([s, ds], 1)), J * root((J * du)[:, None])[:, 0] / unit[:, 0] ** 2
        mean, b = both.unbind(1)
        product = a[..., :1] * b[..., 1:] + b[..., :1] * a[..., 1:]
        first = (mean[..., :1] * dot(a, b) - dot(mean[..., 1:], product)) / (size[0] * size[1])
        return root(torch.cat([first, (product - first * mean[..., 1:]) / mean[..., :1]], -1)[:, None])[:, 0]

    def haste(ds: Tensor, du: Tensor) -> Tensor:
        d = torch.stack([ds, du]) / size
        along = dot(pair, J * d)
        across = d[..., 1:] - (along + d[..., :1]) / (pair[..., :1] + 1) * pair[..., 1:]
        return (across.norm(dim=-1, keepdim=True) - along).amax(0)

    return Barrier(root, root, push, bend, haste)


def _semidefinite(s: Tensor, u: Tensor) -> Barrier:
    """The scaling of Helmberg and others (1996)."""
    factors, info = torch.linalg.cholesky_ex(torch.stack([s, u]))
    identity = torch.eye(s.shape[-1], dtype=s.dtype, device=s.device)
    inverses = torch.linalg.solve_triangular(factors, identity, upper=False)
    inverses = inverses.where(info[..., None, None] == 0, torch.nan)
    left, right, push = inverses[0][:, None], factors[1][:, None], inverses[0].mT @ inverses[0]

    def even(v: Tensor) -> Tensor:
        return (v + v.mT) / 2

    def haste(ds: Tensor, du: Tensor) -> Tensor:
        moves = inverses @ torch.stack([ds, du]) @ inverses.mT
        return -torch.linalg.eigvalsh(moves.nan_to_num(0, 0, 0)).amin(0)

    return Barrier(
        lambda v: left @ v @ right,
        lambda v: even(left.mT @ v @ right.mT),
        push,
        lambda ds, du: even(push @ ds @ du),
        haste,
    )


def _exponential(s: Tensor, u: Tensor) -> Barrier:
    """The scaling of Dahl and Andersen (2022), for ``F = −log ψ − log s − log t`` with ``ψ = s·log(t/s) − r``.

    It is formed in the coordinates ``Tv``, where ``F″ = TᵀT``. There both ``s`` and ``−F′(s)`` are ``(1, √2, 0)``.
    """
    (r, m, t), (a, b, c), half = s.unbind(-1), u.unbind(-1), 0.5**0.5
    psi = m * (log := (t / m).log()) - r
    k, zero = m / psi, torch.zeros_like(r)
    spread = (0.5 + k).sqrt()
    rows = -1 / psi, (log - 1) / psi, k / t, zero, half / m, half / t, zero, spread / m, -spread / t
    T, e = torch.stack(rows, -1).unflatten(-1, (3, 3)), s.new_tensor([1, 2 * half, 0])

    def local(v: Tensor) -> Tensor:
        """``T⁻ᵀv``."""
        first, second = m * (v[..., 1] + v[..., 0] * (log - 1)), t * v[..., 2] + m * v[..., 0]
        return torch.stack([-psi * v[..., 0], half * (first + second), (first - second) / (2 * spread)], -1)

    # The point at which −F′ is u, from the root of p + log(1 + p) = room.
    p = (room := 1 - b / a - (-a / c).log()) / 2
    for _ in range(4):
        p = p - (p + p.log1p() - room) * (1 + p) / (2 + p)
    middle, last = -1 / (a * p), (1 + 1 / p) / c
    shadow = (T * torch.stack([middle * (last / middle).log() + 1 / a, middle, last], -1)[..., None, :]).sum(-1)
    mu = dot(v := local(u), e) / 3
    off, miss = e - mu * shadow, v - mu * e
    normal, apart = torch.linalg.cross(e.expand_as(off), off), dot(off, miss)
    R = torch.stack([v / (3 * mu).sqrt(), miss / apart.sqrt(), normal * (mu / dot(normal, normal)).sqrt()], -2)
    R = torch.where(
        (apart > 1e-6 * mu)[..., None], (R[..., None] * T[..., None, :, :]).sum(-2), mu.sqrt()[..., None] * T
    )

    def times(M: Tensor) -> Callable[[Tensor], Tensor]:
        return lambda w: (
            torch.einsum("bcij,bncj->bnci", M, w) if w.shape[1] > 1 else (M * w[:, 0, :, None]).sum(-1)[:, None]
        )

    def bend(ds: Tensor, du: Tensor) -> Tensor:
        g, x, y = dot(T[..., 0, :], ds)[..., 0], ds[..., 1] / m, ds[..., 2] / t
        h, mean, gap = local(du).unbind(-1)
        d, f = x - y, gap / spread
        z, w, mixed = half * mean + f / 2, half * mean - f / 2, g * f + h * d
        second, third = x * z + k / 2 * (mixed + x * z - y * w), y * w - k / 2 * (mixed + y * f + w * d)
        return (g * h + k / 2 * d * f)[..., None] * T[..., 0, :] + torch.stack([zero, second / m, third / t], -1)

    def haste(ds: Tensor, du: Tensor) -> Tensor:
        lengths = s.new_tensor(LENGTHS)[:, None, None]
        r, m, t, a, b, c = (
            torch.addcmul(v, lengths, d)
            for v, d in torch.stack([torch.cat([s, u], -1), torch.cat([ds, du], -1)]).permute(3, 0, 1, 2).contiguous()
        )
        room = torch.minimum((m * (t / m).log() - r).minimum(m), (b - a + a * (-a / c).log()).minimum(c))
        return 1 / ((room.amin(2, keepdim=True) > 0) * lengths).amax(0)

    return Barrier(times(R), times(R.mT), e @ T, bend, haste)


BARRIERS = {SecondOrderCone: _second_order, SemidefiniteCone: _semidefinite, ExponentialCone: _exponential}
