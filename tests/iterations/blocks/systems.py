"""A system of three primal and three dual blocks of different shapes, with its solutions from CVXPY."""

from functools import cache

import cvxpy as cp
import torch

import torchsplit as ts
from tests.iterations.blocks import paper

generator = torch.Generator().manual_seed(3)


def draw(*shape):
    return torch.randn(*shape, generator=generator, dtype=torch.float64)


SHAPES, ROWS = [(3,), (2, 2), (2,)], [5, 3, 2]
SIZES = [3, 4, 2]
MATRICES = {(k, i): 0.4 * draw(ROWS[k], SIZES[i]) for k, i in [(0, 0), (0, 1), (0, 2), (1, 1), (2, 1)]}
MATRICES |= {(1, 0): torch.eye(3, dtype=torch.float64), (2, 2): torch.eye(2, dtype=torch.float64)}
CENTERS, TARGETS = [draw(2, n) for n in SIZES], [draw(2, n) for n in ROWS]
MIXING, TURNS = 0.2 * draw(9, 9), {n: 0.2 * draw(n, n) for n in (2, 3, 4, 5, 9)}


class Dense(ts.LinearOperator):
    """A matrix on a flattened block. It has no norm bound, which these methods do without."""

    def __init__(self, M, shape):
        super().__init__()
        self.M, self.shape = M, shape

    def forward(self, x):
        return x.flatten(1) @ self.M.T

    def adjoint(self, y):
        return (y @ self.M).reshape(-1, *self.shape)


def maps():
    """Identities and tiny matrices, which the coordinator applies, and other maps, which the blocks do."""
    kinds = {0: lambda M: ts.Matrix(M), 1: lambda M: Dense(M, SHAPES[1]), 2: lambda M: ts.Matrix(M)}
    return {key: ts.Identity() if key in [(1, 0), (2, 2)] else kinds[key[1]](M) for key, M in MATRICES.items()}


def start():
    return [torch.zeros(2, *shape, dtype=torch.float64) for shape in SHAPES]


def flat(x):
    return [t.flatten(1) for t in x]


def center(i):
    return CENTERS[i].reshape(2, *SHAPES[i])


def soft(weight):
    return lambda u, step: u.sign() * (u.abs() - step * weight).clamp_min(0)


def pull(target, weight=1.0):
    return lambda u, step: (u + step * weight * target) / (1 + step * weight)


def clamp(u, step):
    return u.clamp(-0.3, 0.4)


def same(u, step):
    return u


def projective(**options):
    A = [ts.L1(0.2), ts.SquaredL2(center=center(1)), ts.Box(-0.3, 0.4)]
    B = [ts.SquaredL2(center=TARGETS[0]), ts.SquaredL2(center=TARGETS[1]), ts.L1(0.3)]
    return ts.BlockProjectiveSplitting(A, B, maps(), **options)


def projective_loop(gamma, sigma, lam, rounds):
    JA, JB = [soft(0.2), pull(CENTERS[1]), clamp], [pull(TARGETS[0]), pull(TARGETS[1]), soft(0.3)]
    return paper.projective(JA, JB, MATRICES, flat(start()), gamma, sigma, lam, rounds)


class Mixing(ts.MonotoneOperator):
    """A matrix on all primal blocks together."""

    def __init__(self, M):
        super().__init__()
        self.M, self.lipschitz = M, float(torch.linalg.matrix_norm(M, 2))

    def forward(self, x):
        parts = (torch.cat(flat(x), 1) @ self.M.T).split(SIZES, 1)
        return ts.spaces.Blocks([part.reshape(t.shape) for part, t in zip(parts, x, strict=True)])


def spin(n, turn):
    """A monotone matrix that is not symmetric unless ``turn`` is 0."""
    return 0.3 * torch.eye(n, dtype=torch.float64) + turn * (TURNS[n] - TURNS[n].T)


def mixing(turn):
    return MIXING @ MIXING.T + turn * (TURNS[9] - TURNS[9].T)


def saddle(turn=0.0, **options):
    """Every term of Problem 10.1. With ``turn=0`` it is a minimisation."""
    return ts.SaddleSplitting(
        A=[ts.L1(0.2), None, ts.Box(-0.3, 0.4)],
        C=[None, ts.SquaredL2(center=center(1)), ts.SquaredL2(0.5, center=center(2))],
        Q=[ts.Affine(spin(3, turn)), None, None],
        R=Mixing(mixing(turn)),
        B=[None, ts.SquaredL2(center=TARGETS[1]), ts.L1(0.3)],
        BC=[ts.SquaredL2(center=TARGETS[0]), None, None],
        BQ=[None, None, ts.Affine(spin(2, turn))],
        D=[None, ts.L1(0.1), None],
        DC=[None, ts.SquaredL2(0.8), ts.SquaredL2(0.7)],
        DQ=[None, ts.Affine(spin(3, turn)), None],
        L=maps(),
        **options,
    )


def saddle_loop(turn, gamma, mu, rho, sigma, lam, rounds):
    zero = paper.nothing
    A = [
        (soft(0.2), zero, lambda u: u @ spin(3, turn).T),
        (same, lambda u: u - CENTERS[1], zero),
        (clamp, lambda u: 0.5 * (u - CENTERS[2]), zero),
    ]
    B = [(same, lambda u: u - TARGETS[0], zero), (pull(TARGETS[1]), zero, zero)]
    B.append((soft(0.3), zero, lambda u: u @ spin(2, turn).T))
    D = [(lambda u, step: 0 * u, zero, zero), (soft(0.1), lambda u: 0.8 * u, lambda u: u @ spin(3, turn).T)]
    D.append((same, lambda u: 0.7 * u, zero))

    def R(x):
        return (torch.cat(x, 1) @ mixing(turn).T).split(SIZES, 1)

    return paper.saddle(A, B, D, R, MATRICES, 1.0, flat(start()), gamma, mu, rho, sigma, lam, rounds)


@cache
def reference(method):
    """The primal and the dual solution of `projective` or `saddle`."""
    samples = [_minimise(method is saddle, n) for n in range(2)]
    x, dual = ([torch.stack(block) for block in zip(*side, strict=True)] for side in zip(*samples, strict=True))
    return [t.reshape(2, *shape) for t, shape in zip(x, SHAPES, strict=True)], dual


def _minimise(is_saddle, n):
    def half(u, target=None):
        return cp.sum_squares(u if target is None else u - target[n].numpy()) / 2

    x, y, z = ([cp.Variable(size) for size in sizes] for sizes in (SIZES, ROWS, ROWS))
    rows = [sum(M.numpy() @ x[i] for (at, i), M in MATRICES.items() if at == k) == y[k] + z[k] for k in range(3)]
    cost = 0.2 * cp.norm1(x[0]) + half(x[1], CENTERS[1]) + half(y[0], TARGETS[0]) + half(y[1], TARGETS[1])
    cost += 0.3 * cp.norm1(y[2])
    if is_saddle:
        cost += 0.5 * half(x[2], CENTERS[2]) + 0.3 * half(x[0]) + half(MIXING.T.numpy() @ cp.hstack(x))
        cost += 0.3 * half(y[2]) + 0.1 * cp.norm1(z[1]) + 1.1 * half(z[1]) + 0.7 * half(z[2])
    limits = [x[2] >= -0.3, x[2] <= 0.4, *[u == 0 for u in (z[:1] if is_saddle else z)]]
    cp.Problem(cp.Minimize(cost), rows + limits).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    return [torch.tensor(u.value) for u in x], [torch.tensor(row.dual_value) for row in rows]


def assert_solves(solution, method, atol=1e-3):
    assert solution.converged.all()
    torch.testing.assert_close((solution.x, solution.dual), reference(method), atol=atol, rtol=0)
