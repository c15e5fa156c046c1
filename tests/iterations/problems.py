"""Small problems, with their solutions from CVXPY and their pieces in plain tensor algebra."""

from dataclasses import dataclass, fields, replace
from functools import cache

import cvxpy as cp
import numpy as np
import torch

import torchsplit as ts

LOW, HIGH = -0.5, 0.6
RHO = 1.5


@dataclass(frozen=True)
class Data:
    """The tensors that every problem is made from. ``y`` has the batch."""

    H: torch.Tensor
    y: torch.Tensor
    L: torch.Tensor
    S: torch.Tensor
    weight: torch.Tensor

    def map(self, function):
        return Data(*[function(getattr(self, f.name)) for f in fields(self)])

    def with_y(self, y):
        return replace(self, y=y)

    def zeros(self):
        return self.y.new_zeros(len(self.y), self.H.shape[1])

    # The library's operators.

    def fit(self):
        return ts.LeastSquares(ts.Matrix(self.H), self.y)

    def anchor(self):
        """``ρ(x − z)``, with ``z = H*y``."""
        return ts.SquaredL2(RHO, center=self.y @ self.H)

    def rotation(self):
        return ts.Affine(self.S - self.S.T)

    def l1(self):
        return ts.L1(self.weight)

    def skewed(self):
        """The gradient of the fit plus a rotation: monotone, and not a gradient."""
        return ts.Affine(self.H.T @ self.H + self.S - self.S.T, -self.y @ self.H)

    # The same in plain algebra, for the paper's loops.

    def gradient(self, x):
        return (x @ self.H.T - self.y) @ self.H

    def skewed_gradient(self, x):
        return self.gradient(x) + x @ (self.S - self.S.T).T

    def prox_fit(self, x, gamma):
        system = torch.eye(self.H.shape[1], dtype=x.dtype) + gamma * self.H.T @ self.H
        return torch.linalg.solve(system, (x + gamma * self.y @ self.H).T).T

    def soft(self, x, gamma):
        return x.sign() * (x.abs() - gamma * self.weight).clamp_min(0)

    def clip(self, v):
        return v.clamp(-self.weight, self.weight)


def box():
    return ts.Box(LOW, HIGH)


def data(dtype=torch.float64):
    generator = torch.Generator().manual_seed(1)

    def draw(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    H = torch.eye(7, 5, dtype=torch.float64) + 0.2 * draw(7, 5)
    return Data(H, draw(3, 7), 0.5 * draw(3, 5), 0.4 * draw(5, 5), torch.tensor(0.3)).map(lambda t: t.to(dtype))


@cache
def minimiser(*, l1=False, composite=None, boxed=False, denoising=False, flat=False):
    """The primal and dual solution of ``½‖Hx − y‖²`` plus the chosen terms.

    ``composite`` is ``"l1"`` or ``"huber"`` (ℓ1 smoothed by ``½‖·‖²``), applied to ``Lx``, and the dual is that
    term's. Without it the dual is the gradient of the fit. ``denoising`` puts `Data.anchor` in place of the fit, and
    ``flat`` confines ``x`` to the span of the rows of ``L``.
    """
    d = data()
    H, L, weight = d.H.numpy(), d.L.numpy(), float(d.weight)
    primals, duals = [], []
    measurements = d.y.numpy()
    if denoising:
        H, measurements = RHO**0.5 * np.eye(5), RHO**0.5 * measurements @ H
    for y in measurements:
        x, u = cp.Variable(5), cp.Variable(3)
        objective = cp.sum_squares(H @ x - y) / 2 + (weight * cp.norm1(x) if l1 else 0)
        if composite:
            objective += weight * cp.norm1(u) if composite == "l1" else cp.sum(cp.huber(u, weight)) / 2
        constraints = [L @ x == u] + ([x >= LOW, x <= HIGH] if boxed else [])
        constraints += [x == L.T @ cp.Variable(3)] if flat else []
        cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
        primals.append(x.value)
        duals.append(constraints[0].dual_value if composite else H.T @ (H @ x.value - y))
    return torch.tensor(np.array(primals)), torch.tensor(np.array(duals))


@cache
def variational_solution():
    """The zero of the box's normal cone plus `Data.skewed`, by many short projected steps, and the operator there."""
    d = data()
    x = d.zeros()
    for _ in range(3000):
        x = (x - 0.05 * d.skewed_gradient(x)).clamp(LOW, HIGH)
    return x, d.skewed_gradient(x)
