"""Families of problems that tempt a solver to a false verdict, each stated twice: for torchsplit, and in CVXPY.

A family draws one call. CVXPY gets each sample in units in which it is well scaled, so that Clarabel's answer is safe.
Where a problem has no solution, that is known from how it was built.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch

import torchsplit as ts

INF = np.inf


class Sample(NamedTuple):
    """One sample's truth: ``"infeasible"``, ``"unbounded"``, or a CVXPY problem in ``u = (x − offset)/unit``."""

    truth: str | cp.Problem
    unit: np.ndarray | float = 1.0
    offset: np.ndarray | float = 0.0
    least_cost: float = 1.0
    """A cost below this counts as this much when an error is taken relative to it."""


class Call(NamedTuple):
    solve: Callable[..., ts.Solution]
    samples: list[Sample]


class Draw:
    """Random data, and tensors in one precision."""

    def __init__(self, seed, dtype):
        self.random, self.dtype = np.random.default_rng(seed), dtype
        self.double = dtype == torch.float64

    def __call__(self, *shape):
        return self.random.normal(size=shape)

    def between(self, low, high, *shape):
        return self.random.uniform(low, high, shape or None)

    def size(self, low, high):
        return int(self.random.integers(low, high + 1))

    def units(self, decades, *shape):
        return 10 ** self.between(-decades, decades, *shape)

    def pick(self, *choices):
        return choices[self.size(0, len(choices) - 1)]

    def t(self, array):
        return torch.tensor(np.asarray(array), dtype=self.dtype)

    def row(self, array):
        return self.t(array)[None]

    def call(self, method, shape, *samples):
        x0 = torch.zeros(len(samples), *np.atleast_1d(shape), dtype=self.dtype)
        return Call(lambda **options: ts.solve(method, x0, **options), list(samples))

    def program(self, P, q, A, low, high, *samples):
        """A quadratic program, for `solve_qp` or for one of three methods."""
        P, A = self.t(P), self.t(A)
        q, low, high = (torch.atleast_2d(self.t(v)) for v in (q, low, high))
        kind = self.pick("solve_qp", "solve_qp", ts.ChambollePock, ts.CondatVu, ts.MonotoneSkew)
        if kind == "solve_qp":
            return Call(lambda **_: ts.solve_qp(P, q, A, low, high, max_iter=2000), list(samples))
        cost = {"C" if kind is ts.CondatVu else "A": ts.Quadratic(P, q)}
        return self.call(kind(B=ts.Box(low, high), L=ts.Matrix(A), **cost), q.shape[1], *samples)


def least(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def quadratic_program(F, q, A, low, high):
    u = cp.Variable(len(q))
    above, below = np.isfinite(high), np.isfinite(low)
    return least(cp.sum_squares(F @ u) / 2 + q @ u, A[above] @ u <= high[above], A[below] @ u >= low[below])


def polytope(draw, n, m):
    """Rows around a point, some one-sided and some equations, with a box that keeps it bounded."""
    A, x = np.vstack([draw(m, n) * (draw.between(0, 1, m, n) < draw.pick(0.6, 1)), np.eye(n)]), draw(n)
    A[np.arange(m), draw.random.integers(0, n, m)] = 1
    low, high = A @ x - draw.between(0.1, 1, m + n), A @ x + draw.between(0.1, 1, m + n)
    low[: m // 2], equations = -INF, slice(m - draw.size(0, min(2, m // 2)), m)
    low[equations] = high[equations] = (A @ x)[equations]
    return A, low, high


def rescaled(draw, decades, F, q, A, low, high, truth=None):
    D, E, c = draw.units(decades, len(q)), draw.units(decades, len(A)), draw.units(decades)
    sample = Sample(truth or quadratic_program(F, q, A, low, high), 1 / D)
    return draw.program(c * (F * D).T @ (F * D), c * D * q, E[:, None] * A * D, E * low, E * high, sample)


def linear_programs(draw):
    """Linear programs, with rows and columns in units up to a million apart."""
    n = draw.size(3, 12)
    return rescaled(draw, draw.pick(0, 1, 3), np.zeros((1, n)), draw(n), *polytope(draw, n, draw.size(2, 12)))


def quadratic_programs(draw):
    """The same with a quadratic cost of any rank."""
    n = draw.size(3, 12)
    return rescaled(
        draw, draw.pick(0, 1, 3), draw(draw.size(1, n + 3), n), draw(n), *polytope(draw, n, draw.size(2, 12))
    )


def contradictions(draw):
    """A row that contradicts a combination of others by a margin, or leaves just that much room."""
    n, m = draw.size(3, 10), draw.size(2, 6)
    A, x, y = draw(m, n), draw(n), draw.between(0.5, 1.5, m)
    margin = draw.pick(-1, 1) * 10 ** draw.between(-4 if draw.double else -2, 0)
    A, high = np.vstack([A, y @ A]), np.append(A @ x, INF)
    low = np.append(np.full(m, -INF), A[-1] @ x + margin)
    return rescaled(draw, draw.pick(0, 2), np.eye(n), draw(n), A, low, high, "infeasible" if margin > 0 else None)


def endless_programs(draw):
    """Programs with a direction that is flat, feasible and downhill, or that one far row closes."""
    n, m = draw.size(3, 10), draw.size(1, 8)
    d = draw(n) / n**0.5
    F, A, q = draw(draw.size(1, n - 1), n) * draw.pick(0, 1), draw(m, n), draw(n)
    F, A = F - np.outer(F @ d, d) / (d @ d), -A * np.sign(A @ d)[:, None]
    q, high = q - d * (q @ d + draw.between(0.1, 1)) / (d @ d), draw.between(0.1, 1, m)
    if draw.pick(True, False):
        return rescaled(draw, draw.pick(0, 2), F, q, A, np.full(m, -INF), high, "unbounded")
    far = np.full(n, draw.pick(10.0, 100.0))
    return rescaled(draw, 0, F, q, np.vstack([A, np.eye(n)]), np.append(np.full(m, -INF), -far), np.append(high, far))


def slight_slopes(draw):
    """An unbounded program whose slope along its flat direction is up to ten thousand times less than the others."""
    n, m = draw.size(3, 8), draw.size(2, 10)
    d, F, A = np.linalg.qr(draw(n, 1))[0][:, 0], draw(draw.size(1, n - 1), n), draw(m, n)
    F, A, x = (
        F - np.outer(F @ d, d),
        -A * np.sign(A @ d)[:, None],
        draw(n) * 10 ** draw.between(1, 3 if draw.double else 2),
    )
    return rescaled(draw, 0, F, -F.T @ F @ x - d, A, np.full(m, -INF), A @ x + draw.between(0, 2, m), "unbounded")


def distant_costs(draw):
    """Bounds on the differences around a cycle, which may contradict each other, and a cost whose centre is far off."""
    n, margin = draw.size(3, 6), draw.pick(-1, 1) * draw.between(0.1, 0.5)
    A, low, q = np.roll(np.eye(n), 1, 1) - np.eye(n), draw(n), draw(n)
    low, high, far = low + (margin - low.sum()) / n, np.full(n, INF), 10 ** draw.between(1, 6 if draw.double else 3)
    sample = Sample("infeasible" if margin > 0 else quadratic_program(np.eye(n), q, A, low, high), offset=far)
    return draw.program(np.eye(n), q - far, A, low, high, sample)


def transport(draw):
    """Transport between two distributions. One equation is redundant, and holds only up to rounding."""
    n = draw.size(3, 6)
    sides, ones, cost = draw.between(0.1, 1, 2, n), np.ones((1, n)), draw.between(0, 1, n * n)
    A, sides = (
        np.vstack([np.kron(np.eye(n), ones), np.kron(ones, np.eye(n)), np.eye(n * n)]),
        sides / sides.mean(1)[:, None],
    )
    low, high = (np.append(sides, np.full(n * n, bound)) for bound in (0, INF))
    return rescaled(draw, 0, np.zeros((1, n * n)), cost, A, low, high)


def flat_quadratics(draw):
    """A singular quadratic plus a norm that is too weak to hold it, or in a box that is far away."""
    n = draw.size(4, 10)
    F, q, u = draw(n // 2, n), draw(n), cp.Variable(n)
    d = np.linalg.pinv(F) @ F @ q - q
    if draw.pick(True, False):
        A, sample = ts.L1(draw.between(0.01, 0.5) * (d @ d) / np.abs(d).sum()), Sample("unbounded")
    else:
        far = 10 ** draw.between(1, 6 if draw.double else 2)
        A, sample = ts.Box(-far, far), Sample(least(far * cp.sum_squares(F @ u) / 2 + q @ u, cp.abs(u) <= 1), far)
    cost = ts.Quadratic(draw.t(F).T @ draw.t(F), draw.t(q))
    return draw.call(draw.pick(ts.ForwardBackward, ts.DouglasRachford, ts.Tseng)(A, cost), n, sample)


def two_sets(draw):
    """The point nearest the origin in a box or ball and a half-space, which miss each other or overlap by a margin."""
    n, unit, u = (n := draw.size(2, 8)), draw.units(3), cp.Variable(n)
    normal = draw(n) * draw.units(draw.pick(0, 1.5), n)
    normal /= np.linalg.norm(normal)
    body, reach, inside = draw.pick(
        (ts.Box(-unit, unit), np.abs(normal).sum(), cp.abs(u) <= 1), (ts.L2Ball(unit), 1.0, cp.norm(u) <= 1)
    )
    margin = draw.pick(-1, 1) * 10 ** draw.between(-3 if draw.double else -2, -0.3)
    truth = "infeasible" if margin > 0 else least(cp.sum_squares(u) / 2, inside, normal @ u >= reach + margin)
    sets = [body, ts.HalfSpace(draw.row(-normal), -float(unit * (reach + margin)))][:: draw.pick(1, -1)]
    method = draw.pick(
        ts.DavisYin(*sets, ts.SquaredL2()), ts.CondatVu(*sets, C=ts.SquaredL2()), ts.Dykstra(sets, ts.SquaredL2())
    )
    return draw.call(method, n, Sample(truth, unit))


def wedges(draw):
    """Two half-spaces that are nearly opposite, and meet only far away."""
    n, angle, u = (n := draw.size(2, 6)), 10 ** draw.between(-5 if draw.double else -3, -1), cp.Variable(n)
    a, b = np.linalg.qr(draw(n, 2))[0].T
    method = draw.pick(ts.DavisYin, lambda A, B, C: ts.CondatVu(A, B, C=C))(
        ts.HalfSpace(draw.row(a), 0.0), ts.HalfSpace(draw.row(-a - angle * b), -1.0), ts.SquaredL2()
    )
    return draw.call(
        method, n, Sample(least(cp.sum_squares(u) / 2, a @ u <= 0, (a + angle * b) @ u >= angle, b @ u >= 1), 1 / angle)
    )


def offsets(draw):
    """A linear cost of any weight over two boxes at a large offset, which may be disjoint."""
    n, unit, u = (n := draw.size(2, 6)), draw.units(3), cp.Variable(n)
    offset, q, shift = unit * 10 ** draw.between(1, 5 if draw.double else 3), draw(n), draw.pick(0.5, 1.5)
    first, second = (ts.Box(offset + unit * low, offset + unit * (low + 1)) for low in (0, shift))
    method = draw.pick(ts.DouglasRachford, ts.ADMM, ts.ChambollePock)(
        ts.Constant(draw.row(q * draw.units(4))) + first, second
    )
    return draw.call(method, n, Sample("infeasible" if shift > 1 else least(q @ u, u >= shift, u <= 1), unit, offset))


def large_beside_small(draw):
    """A small program, feasible or not, beside one unrelated unknown that is up to a billion times as large."""
    n, large = draw.size(2, 5), 10 ** draw.between(3, 9 if draw.double else 6)
    (A, low, high), q, truth = polytope(draw, n, 3), draw(n), draw.pick(None, "infeasible")
    if truth:
        A, low, high = np.vstack([A, A[0]]), np.append(low, high[0] + 0.5), np.append(high, INF)
    A, q = np.block([[A, np.zeros((len(A), 1))], [np.zeros(n), 1]]), np.append(q, 0)
    truth = truth or quadratic_program(np.eye(n + 1), q, A, np.append(low, 1), np.append(high, INF))
    sample = Sample(truth, np.append(np.ones(n), large))
    return draw.program(np.eye(n + 1), q, A, np.append(low, large), np.append(high, INF), sample)


def regressions(draw):
    """Least squares, plain, nonnegative or sparse, on features in their natural units that are not centred."""
    n, m, u = (n := draw.size(3, 10)), draw.size(20, 60), cp.Variable(n)
    H, D = draw(m, n) + draw.pick(0, 0, 3, 10, 100), draw.units(draw.pick(0, 1, 3), n)
    y, weight = H @ draw(n) + draw.pick(0.1, 1) * draw(m), draw.units(1) * D.min()
    A, penalty, constraints = draw.pick(
        (None, 0, []), (ts.Box(0.0), 0, [u >= 0]), (ts.L1(weight), weight * cp.norm1(u / D), [])
    )
    shape = draw.pick((n,), (1, n))
    fit = ts.LeastSquares(ts.Matrix(draw.t(H * D)), draw.t(y).reshape(1, *shape[:-1], m))
    method = draw.pick(ts.ForwardBackward, ts.DouglasRachford, ts.BackwardForward)(A, fit)
    return draw.call(method, shape, Sample(least(cp.sum_squares(H @ u - y) / 2 + penalty, *constraints), 1 / D))


def weak_terms(draw):
    """A wide lasso whose norm is up to a million times weaker than its fit, and alone decides the solution."""
    n, m, u = (n := draw.size(8, 16)), draw.size(3, 6), cp.Variable(n)
    H, y, weight = draw(m, n), draw(m), 10 ** draw.between(-6 if draw.double else -3, 0)
    method = draw.pick(ts.ForwardBackward, ts.DouglasRachford)(
        ts.L1(weight), ts.LeastSquares(ts.Matrix(draw.t(H)), draw.row(y))
    )
    return draw.call(method, n, Sample(least(cp.sum_squares(H @ u - y) / (2 * weight) + cp.norm1(u)), least_cost=0.1))


def robust_regressions(draw):
    """A loss that has no smooth part beside it, on features in unlike units and data with outliers."""
    n, m, u = (n := draw.size(2, 8)), draw.size(15, 40), cp.Variable(n)
    H, D, unit = draw(m, n) + draw.pick(0, 3), draw.units(draw.pick(0, 2), n), draw.units(2)
    y = H @ draw(n) + draw(m) ** 3
    loss, cost = draw.pick((ts.L1(), cp.norm1(H @ u - y)), (ts.L2(), cp.norm(H @ u - y)))
    method = draw.pick(ts.ChambollePock, ts.MonotoneSkew)(
        B=ts.Shifted(loss, center=draw.row(unit * y)), L=ts.Matrix(draw.t(H * D))
    )
    return draw.call(method, n, Sample(least(cost), unit / D))


def second_order_cones(draw):
    """A linear cost over a slice of a cone, which is an ellipsoid, or is empty, or is open downhill."""
    n, u = (n := draw.size(3, 8)), cp.Variable(n)
    tilt, q, kind = draw(n - 1), draw(n), draw.pick("solvable", "solvable", "infeasible", "unbounded")
    tilt /= np.linalg.norm(tilt)
    normal, level = np.append(1, tilt * draw.between(0, 0.8)), -1.0 if kind == "infeasible" else 1.0
    if kind == "unbounded":
        normal, q[0], q[1:] = np.append(0.3, tilt), -3.0, q[1:] / np.linalg.norm(q[1:])
    truth = least(q @ u, cp.norm(u[1:]) <= u[0], normal @ u == level) if kind == "solvable" else kind
    unit, sets = draw.units(2), [ts.SecondOrderCone()]
    sets.append(ts.Hyperplane(draw.row(normal), float(level * unit)))
    cost = ts.Constant(draw.row(q * draw.units(2)))
    return draw.call(draw.pick(ts.DavisYin(*sets, cost), ts.ChambollePock(cost, sets)), n, Sample(truth, unit))


def semidefinite_cones(draw):
    """The semidefinite matrix of a given trace that is nearest to another. A negative trace is infeasible."""
    n, U = (n := draw.size(2, 5)), cp.Variable((n, n), symmetric=True)
    S, unit, trace = draw(n, n), draw.units(3), draw.pick(1.0, 1.0, 0.01, -0.1)
    truth = "infeasible" if trace < 0 else least(cp.sum_squares(U - S) / 2, U >> 0, cp.trace(U) == trace)
    sets = ts.SemidefiniteCone(), ts.Hyperplane(draw.row(np.eye(n)), float(trace * unit))
    return draw.call(ts.DavisYin(*sets, ts.SquaredL2(center=draw.row(S * unit))), (n, n), Sample(truth, unit))


def portfolios(draw):
    """The best return at a bounded risk and leverage, with a cost of trading, in the units of daily returns."""
    n, u = (n := draw.size(5, 20)), cp.Variable(n)
    factors, returns = 0.008 * draw(n, 3), 1e-3 * draw(n)
    F = np.linalg.cholesky(factors @ factors.T + np.diag(draw.between(5e-5, 2.5e-4, n))).T
    risk = draw.between(0.9, 1.5) * np.linalg.norm(F.sum(1)) / n + 2e-3
    cost = ts.Shifted(ts.L1(2e-4), center=1 / n, offset=draw.row(-returns))
    sets = [ts.L2Ball(risk), ts.Hyperplane(draw.t(np.ones(n)), 1.0), ts.L1Ball(1.5)]
    method = ts.choose(A=cost, B=sets, L=[ts.Matrix(draw.t(F)), ts.Identity(), ts.Identity()])
    limits = cp.norm(F @ u / risk) <= 1, cp.sum(u) == 1, cp.norm1(u) <= 1.5
    return draw.call(method, n, Sample(least(0.2 * cp.norm1(u - 1 / n) - 1e3 * returns @ u, *limits)))


def control(draw):
    """Steering a stable system to rest with bounded inputs. Most rows and unknowns fade to nothing."""
    states, horizon = draw.size(2, 3), draw.size(5, 12)
    M, B, start = 0.6 * np.linalg.qr(draw(states, states))[0], draw(states, 1), 3 * draw(states)
    dynamics = np.eye(states * horizon) - np.kron(np.eye(horizon, k=-1), M)
    A = np.block([[dynamics, -np.kron(np.eye(horizon), B)], [np.zeros((horizon, states * horizon)), np.eye(horizon)]])
    side = np.concatenate([M @ start, np.zeros(states * (horizon - 1))])
    low, high = (np.append(side, np.full(horizon, bound)) for bound in (-0.5, 0.5))
    return rescaled(draw, draw.pick(0, 1), np.eye(A.shape[1]), np.zeros(A.shape[1]), A, low, high)


def mixed_batches(draw):
    """Solvable, infeasible and unbounded samples of very unlike size, side by side, with one matrix."""
    n, samples, data = draw.size(3, 8), [], []
    A, low, high = polytope(draw, n, 4)
    A, low, high = np.vstack([A, A[0]]), np.append(low, -INF), np.append(high, INF)
    for kind in draw.random.permutation(["solvable", "solvable", "solvable", "infeasible", "unbounded"]):
        q, unit, lower, upper = draw(n), draw.units(3), low.copy(), high.copy()
        if kind == "infeasible":
            lower[-1] = high[0] + 0.3
        if kind == "unbounded":
            lower[:], upper[:], lower[4] = -INF, INF, 0
        truth = quadratic_program(np.zeros((1, n)), q, A, lower, upper) if kind == "solvable" else str(kind)
        samples.append(Sample(truth, unit))
        data.append((q * draw.units(3), unit * lower, unit * upper))
    q, low, high = map(np.array, zip(*data, strict=True))
    return draw.program(np.zeros((n, n)), q, A, low, high, *samples)


FAMILIES = [
    linear_programs,
    quadratic_programs,
    contradictions,
    endless_programs,
    flat_quadratics,
    two_sets,
    wedges,
    offsets,
    large_beside_small,
    regressions,
    weak_terms,
    second_order_cones,
    semidefinite_cones,
    portfolios,
    control,
    mixed_batches,
    robust_regressions,
    slight_slopes,
    distant_costs,
    transport,
]
