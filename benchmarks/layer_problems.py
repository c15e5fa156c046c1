"""Eight parametrised CVXPY problems, of the kinds in cvxpylayers' examples, each with a way to draw its parameters."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np


class Family(NamedTuple):
    """``draw(rng, batch)`` gives an array for each parameter, with a batch axis unless all samples share it."""

    problem: cp.Problem
    parameters: list
    variables: list
    draw: Callable


def portfolio(assets=50):
    """Markowitz's problem with a limit on risk, a cost of trading, and a covariance for each sample."""
    w, returns, root, held = (
        cp.Variable(assets),
        cp.Parameter(assets),
        cp.Parameter((assets, assets)),
        cp.Parameter(assets),
    )
    gain = returns @ w - 0.05 * cp.sum_squares(w - held)
    problem = cp.Problem(cp.Maximize(gain), [cp.sum(w) == 1, w >= 0, cp.norm(root @ w) <= 0.06])

    def draw(rng, batch):
        factors = 0.04 * rng.standard_normal((batch, assets, 5))
        covariance = factors @ factors.mT + np.eye(assets) * rng.uniform(0.03, 0.15, (batch, assets, 1)) ** 2
        mean = 0.05 + 0.05 * rng.standard_normal((batch, assets))
        return [mean, np.linalg.cholesky(covariance).mT, rng.dirichlet(np.ones(assets), batch)]

    return Family(problem, [returns, root, held], [w], draw)


def masses(count=5, interval=0.3):
    """A chain of masses on springs, with a force on each: the matrices of ``x⁺ = Ax + Bu``."""
    from scipy.linalg import expm

    springs = np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count)
    flow = np.zeros((3 * count, 3 * count))
    flow[:count, count : 2 * count] = flow[count : 2 * count, 2 * count :] = np.eye(count)
    flow[count : 2 * count, :count] = springs
    return np.hsplit(expm(interval * flow)[: 2 * count], [2 * count])


def control(count=5, horizon=10):
    """Model predictive control of that chain from a given state, with limits on the forces and the positions."""
    A, B = masses(count)
    x, u, state = cp.Variable((2 * count, horizon)), cp.Variable((count, horizon)), cp.Parameter(2 * count)
    dynamics = [x[:, 0] == A @ state + B @ u[:, 0], x[:, 1:] == A @ x[:, :-1] + B @ u[:, 1:]]
    limits = [u >= -0.5, u <= 0.5, x[:count] >= -2, x[:count] <= 2]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + 0.1 * cp.sum_squares(u)), dynamics + limits)
    return Family(problem, [state], [u], lambda rng, batch: [rng.uniform(-1, 1, (batch, 2 * count))])


def policy(states=8, inputs=4):
    """A convex control policy: one step against a learned quadratic value function, with a bounded input."""
    fixed = np.random.default_rng(0)
    A, B = fixed.standard_normal((states, states)) / states**0.5, fixed.standard_normal((states, inputs))
    u, following = cp.Variable(inputs), cp.Variable(states)
    x, root, slope = cp.Parameter(states), cp.Parameter((states, states)), cp.Parameter(states)
    cost = cp.sum_squares(u) + cp.sum_squares(root @ following) + slope @ following
    problem = cp.Problem(cp.Minimize(cost), [following == A @ x + B @ u, cp.norm(u) <= 0.5])

    def draw(rng, batch):
        shapes = (batch, states), (states, states), (states,)
        return [rng.standard_normal(shape) for shape in shapes]

    return Family(problem, [x, root, slope], [u], draw)


def correlation(order=10):
    """A semidefinite program: the correlation matrix that is nearest to a given one."""
    X, given = cp.Variable((order, order), PSD=True), cp.Parameter((order, order))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - given)), [cp.diag(X) == 1])
    return Family(problem, [given], [X], lambda rng, batch: [rng.uniform(-1, 1, (batch, order, order))])


def entropy(size=20):
    """A softmax with an upper bound on each probability."""
    p, scores, most = cp.Variable(size), cp.Parameter(size), cp.Parameter(size)
    problem = cp.Problem(cp.Maximize(scores @ p + cp.sum(cp.entr(p))), [cp.sum(p) == 1, p <= most])

    def draw(rng, batch):
        return [rng.standard_normal((batch, size)), rng.uniform(1.5, 3, (batch, size)) / size]

    return Family(problem, [scores, most], [p], draw)


def logistic(points=30, features=5):
    """Regularised logistic regression as a function of its training set, as in data poisoning."""
    w, X, weight = cp.Variable(features), cp.Parameter((points, features)), cp.Parameter(nonneg=True)
    loss = cp.sum(cp.logistic(-X @ w)) / points + weight * cp.sum_squares(w) + 0.02 * cp.norm1(w)

    def draw(rng, batch):
        return [rng.standard_normal((batch, points, features)) + 0.5, np.array(0.05)]

    return Family(cp.Problem(cp.Minimize(loss)), [X, weight], [w], draw)


def denoising(length=100):
    """Total variation of a signal, with a learned weight."""
    x, y, weight = cp.Variable(length), cp.Parameter(length), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y) + weight * cp.tv(x)))

    def draw(rng, batch):
        jumps = rng.standard_normal((batch, length)) * (rng.random((batch, length)) < 0.05)
        return [jumps.cumsum(1) + 0.2 * rng.standard_normal((batch, length)), np.array(1.0)]

    return Family(problem, [y, weight], [x], draw)


def deviations(rows=40, columns=10):
    """A linear program: regression by least absolute deviations, with coefficients that are not negative."""
    x, A, b = cp.Variable(columns), cp.Parameter((rows, columns)), cp.Parameter(rows)
    problem = cp.Problem(cp.Minimize(cp.norm1(A @ x - b)), [x >= 0])

    def draw(rng, batch):
        return [rng.standard_normal((batch, rows, columns)), rng.standard_normal((batch, rows))]

    return Family(problem, [A, b], [x], draw)


FAMILIES = {f.__name__: f for f in (portfolio, control, policy, correlation, entropy, logistic, denoising, deviations)}
