"""Interior-point steps on a conic program's homogeneous embedding (Goulart and Chen, 2024).

The finite sides of the box and the cones are written as ``s = Gx − b ∈ K``, with multipliers ``u`` in the dual cone. An
equation is two sides. Each step shrinks the residuals and ``⟨s, u⟩`` alike. The embedding's scale is divided out after
each, so that a solution may lie any distance away. Where there is none, the points run off along a certificate.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .barriers import Barrier, barrier, centre, dot, orthant
from .program import Point, Program
from .scaling import pooled
from .systems import Solver, Sparse

INSIDE = 0.3
"""How far the start is moved into the cones, beside its size."""
SHORT = 0.98
"""The share of the way to the cones' boundary that a step may go."""


class _Path(NamedTuple):
    """Each sample's ``x``, ``s`` and ``u``, and the slack ``κ`` of its duality gap.

    Attributes:
        left: the share of the first residuals that is left.
        trend: how much ``log(‖s‖/‖u‖)`` has changed of late, for each side and cone.
    """

    x: Tensor
    s: Tensor
    u: Tensor
    kappa: Tensor
    left: Tensor
    trend: Tensor


class InteriorPoint:
    """A search from a point of ADMM. The entries of ``s`` are first the box's sides, and then the cones' rows."""

    def __init__(self, program: Program, point: Point, step: Tensor, aim: float) -> None:
        (low, high, apex, _), self.program, self.step = program.sets, program, step
        below, above = (side.isfinite().any(0).nonzero()[:, 0] for side in (low, high))
        rows, lines = torch.arange(low.shape[1], device=low.device), len(below) + len(above)
        self.cones = [cones for _, cones in program.sets.cones]
        self.groups = [(lines, 1), *[(cones.size, cones.size // cones.shape[0]) for cones in self.cones]]
        self.rows = torch.cat([below, above, *[rows[block] for block, _ in program.sets.blocks()]])
        self.sign, self.lines = low.new_ones(len(self.rows)), lines
        self.sign[len(below) : lines] = -1
        b = torch.cat([low[:, below], -high[:, above], apex[:, self.rows[lines:]]], 1)
        self.used, self.b = b.isfinite(), b.nan_to_num(0, 0, 0)
        e = self.used * torch.cat([low.new_ones(lines), *[centre(cones, low) for cones in self.cones]])
        self.degree = 1 + dot(e, e)

        s, u = self.used * (self._sides(point.z) - self.b), self.used * -self._sides(point.y)
        size = INSIDE * (point.z.abs() + step * point.y.abs()).amax(1, keepdim=True).clamp_min(1e-30)
        room = size / step * e
        u[:, :lines].relu_()
        room[:, :lines] /= 1 + INSIDE * s[:, :lines] / size  # A distant bound must not outweigh the others.
        s, u = s + size * e + ~self.used, u + room
        self.first = dot(s, u) / self.degree
        self.path = _Path(point.x, s, u, self.first, torch.ones_like(step), 0 * s)

    def keep(self, program: Program, samples: Tensor) -> None:
        """Go on with some samples, whose program this is."""
        self.program, self.path = program, _Path(*[t[samples] for t in self.path])
        for name in ("used", "b", "degree", "step", "first"):
            setattr(self, name, getattr(self, name)[samples])

    def has_run_off(self) -> Tensor:
        """Whether ``κ`` has grown with the point, as it does where there is no solution."""
        x, _, u, kappa, _, _ = self.path
        cost = dot(x, self.program.q).abs() + dot(self.b, u).abs()
        return (kappa > torch.maximum(1e3 * self.first, 1e-3 * cost))[:, 0]

    def advance(self) -> Point:
        """A step of Mehrotra's (1992). The point is NaN once nothing but rounding is left."""
        (x, s, u, kappa, left, trend), matrices = self.path, self.program.matrices
        lines, *pairs = self._blocks(s, u)
        barriers = [orthant(*lines), *[barrier(cones, *pair) for cones, pair in zip(self.cones, pairs, strict=True)]]
        roots, backs, pushes, bends, hastes = zip(*barriers, strict=True)
        slack, force = self.used * (self._sides(matrices.image(x)) - self.b), matrices.curve(x) + self.program.q
        primal, dual = slack - s * self.used, force - matrices.back(self._rows(u))
        solve, mu = self._system(barriers[1:]), (dot(s, u) + kappa) / self.degree

        def stiff(v: Tensor) -> Tensor:
            return self._each(backs, self._each(roots, v[:, None]))[:, 0]

        def balanced(ds: Tensor, du: Tensor, f: Tensor, passes: int) -> tuple[Tensor, Tensor, Tensor]:
            """The move after a ``dx`` that makes ``P·dx + f = Gᵀdu``. A second pass refines the first."""
            dx = torch.zeros_like(x)
            for _ in range(passes):
                change = solve(matrices.back(self._rows(du)) - matrices.curve(dx) - f)
                image = self._sides(matrices.image(change)) * self.used
                dx, ds, du = dx + change, ds + image, du - stiff(image)
            return dx, ds, du

        scaling = balanced(slack, -u - (tension := stiff(primal)), force, 2)
        weight = kappa - dot(force, scaling[0]) - dot(slack, scaling[2])

        def move(share: Tensor | float, push: Tensor, rest: Tensor, passes: int) -> tuple[Tensor, ...]:
            """The changes of ``x``, ``s``, ``u``, the scale and ``κ``, and the longest step along them."""
            d = balanced(share * primal, push - share * tension, share * dual, passes)
            tau = (share * (kappa + dot(slack, u)) + rest + dot(force, d[0]) + dot(slack, d[2])) / weight
            dx, ds, du = (torch.addcmul(own, tau, other) for own, other in zip(d, scaling, strict=True))
            haste = torch.cat([self._each(hastes, ds, du), -tau, tau - rest / kappa], 1).amax(1, keepdim=True)
            return dx, ds, du, tau, rest - kappa * tau, 1 / haste.clamp_min(1)

        # The move straight to the solution says how far to aim, and how the path bends.
        _, ds, du, tau, dk, length = move(1.0, -u, -kappa, 1)
        sigma = (1 - length) ** 3
        push = sigma * mu * torch.cat(pushes, 1) - u - self._each(bends, ds, du)
        dx, ds, du, tau, dk, length = move(1 - sigma, push, sigma * mu - kappa - tau * dk, 2)
        sound = (length > 1e-4) & (left > torch.where(self.has_run_off()[:, None], 1e-13, 1e-20))
        length = torch.where(sound, SHORT * length, torch.nan)
        scale, rest, before = 1 + length * tau, 1 - length * (1 - sigma), self._ratios(s, u)
        s, u, kappa = ((v + length * d) / scale for v, d in ((s, ds), (u, du), (kappa, dk)))
        trend = trend * (1 + rest) / 2 + (ratios := self._ratios(s, u)) - before
        self.path = _Path(x + length / scale * dx, s, u, kappa, left * rest, trend)
        # Which of a slack and its multiplier vanishes is told by the trend of their ratio, since that has no units.
        return self._point((ratios - (trend**3).clamp(-40, 20)).exp())

    def _point(self, steps: Tensor) -> Point:
        """A point nearby whose multipliers are exactly normal to the sets, by a projection at these steps."""
        (x, s, u, *_), (low, high, _, _) = self.path, self.program.sets
        v = s - steps * u
        s = self._each([torch.relu, *[cones.project for cones in self.cones]], v.nan_to_num(0, 0, 0))
        y, z = self._rows((v - s) / steps).where(low != high, -self._rows(u)), self.program.matrices.image(x)
        z = torch.where(y > 0, high, torch.where(y < 0, low, z.clamp(low, high)))
        return Point(x, z.index_copy(1, self.rows[self.lines :], (self.b + s)[:, self.lines :]), y)

    def _system(self, barriers: list[Barrier]) -> Solver:
        """The inverse of nearly ``P + GᵀRᵀRG``, given the cones' barriers."""
        matrices, shift = self.program.matrices, 1e-20 / self.step
        weights = self._rows(self.sign * self.path.u / self.path.s).abs().sqrt()
        if isinstance(matrices, Sparse):  # Its rows are those of a box.
            solvers = list(map(matrices.stiffness, weights, shift.flatten().tolist()))
            return lambda f: torch.stack([solve(row) for solve, row in zip(solvers, f, strict=True)])
        A = matrices.A.mT.expand(len(shift), -1, -1)
        root = A * weights[:, None]
        for (rows, _), own in zip(self.program.sets.blocks(), barriers, strict=True):
            root[..., rows] = own.root(A[..., rows])
        system = torch.baddbmm(matrices.P, root, root.mT)
        system.diagonal(0, 1, 2).mul_(1 + 1e-15).add_(shift)
        L, info = torch.linalg.cholesky_ex(system)
        if (failed := info != 0).any():
            system.diagonal(0, 1, 2).mul_(1 + 1e-13)
            L[failed] = torch.linalg.cholesky_ex(system[failed]).L
        solve = torch.linalg.solve_triangular
        return lambda f: solve(L.mT, solve(L, f[..., None], upper=False), upper=True)[..., 0]

    def _sides(self, z: Tensor) -> Tensor:
        return z.index_select(1, self.rows) * self.sign

    def _rows(self, u: Tensor) -> Tensor:
        """The adjoint of `_sides`."""
        return u.new_zeros(self.program.sets.low.shape).index_add_(1, self.rows, u * self.sign)

    def _ratios(self, s: Tensor, u: Tensor) -> Tensor:
        return (pooled(s.abs(), self.groups) / pooled(u.abs(), self.groups)).log().nan_to_num(0, 0, 0)

    def _blocks(self, *vectors: Tensor) -> list[tuple[Tensor, ...]]:
        return list(zip(*[v.split([size for size, _ in self.groups], -1) for v in vectors], strict=True))

    def _each(self, functions: Any, *vectors: Tensor) -> Tensor:
        parts = [function(*block) for function, block in zip(functions, self._blocks(*vectors), strict=True)]
        return torch.cat(parts, -1) if len(parts) > 1 else parts[0]
