"""The methods without a term ``L*BL``, other than forward-backward, Douglas–Rachford and Tseng."""

from functools import partial

import torch

import torchsplit as ts
from tests.iterations.case import Case
from tests.iterations.first_cases import gradient_descent
from tests.iterations.problems import HIGH, LOW, RHO, box, data, minimiser, variational_solution


def relaxed(update):
    def loop(d, x, gamma, _, lam):
        while True:
            x = x + lam * (update(d, x, gamma) - x)
            yield x

    return loop


def without_dual(**terms):
    return lambda: (minimiser(**terms)[0], None)


def shrinkage(d, x, _=None):
    """A forward-backward step shorter than α, so ⅔-averaged."""
    return d.soft(x - 0.25 * d.gradient(x), 0.25)


def onto_rows(d, x):
    return x @ torch.linalg.pinv(d.L) @ d.L


def composition(d, x, gamma, _, lam):
    x = onto_rows(d, x)
    while True:
        y = x @ d.H.T
        q = (y + gamma * d.y) / (1 + gamma) - y
        x = x + lam * onto_rows(d, q @ d.H) / torch.linalg.matrix_norm(d.H, 2) ** 2
        yield x


def composition_solution():
    x, d = minimiser(flat=True)[0], data()
    return x, (x @ d.H.T - d.y) / 2


def partial_inverse(d, x, gamma, _, lam):
    x, x_star = onto_rows(d, x), torch.zeros_like(x)
    while True:
        p = d.prox_fit(x + x_star, gamma)
        p_star = x + x_star - p
        x, x_star = x - lam * onto_rows(d, p_star), x_star - lam * (p - onto_rows(d, p))
        yield x


def peaceman_rachford(d, y, gamma, _, lam):
    while True:
        x = d.prox_fit(y, gamma)
        y = y + 2 * lam * (d.soft(2 * x - y, gamma) - x)
        yield d.prox_fit(y, gamma)


def davis_yin(d, y, gamma, _, lam):
    while True:
        x = d.soft(y, gamma)
        r = y + gamma * d.gradient(x)
        y = y + lam * ((2 * x - r).clamp(LOW, HIGH) - x)
        yield d.soft(y, gamma)


def boxed_lasso(**terms):
    """The solution, and the parts of minus the smooth term's gradient that belong to ℓ1 and to the box."""
    x, gradient = minimiser(l1=True, boxed=True, **terms)
    of_l1 = torch.where(x.abs() < 1e-7, -gradient, data().weight * x.sign())
    return x, [of_l1, -gradient - of_l1]


def backward_forward(d, x, gamma, _, lam):
    while True:
        p = d.soft(x, gamma)
        x = x + lam * (p - gamma * d.gradient(p) - x)
        yield d.soft(x, gamma)


def extragradient(d, x, gamma):
    m = (x - gamma * d.skewed_gradient(x)).clamp(LOW, HIGH)
    return (x - gamma * d.skewed_gradient(m)).clamp(LOW, HIGH)


def half_forward(d, x, gamma):
    c, q = gamma * d.gradient(x), gamma * x @ (d.S - d.S.T).T
    w = (x - c - q).clamp(LOW, HIGH)
    return w - gamma * w @ (d.S - d.S.T).T + q


def dykstra(d, _, __, ___, lam):
    x = d.y @ d.H
    z = [x, x]
    while True:
        r = [d.soft(z[0], 2 / RHO), z[1].clamp(LOW, HIGH)]
        mean = (r[0] + r[1]) / 2
        x, z = x + lam * (mean - x), [z[k] + lam * (mean - r[k]) for k in range(2)]
        yield x


def diagonal(d):
    return 1 + d.S[0].square()


def renormed_proximal_point(d, x, gamma):
    system = torch.diag(diagonal(d)) / gamma + d.H.T @ d.H
    return torch.linalg.solve(system, (diagonal(d) * x / gamma + d.y @ d.H).T).T


def renormed_forward_backward(d, x, gamma):
    step = gamma / diagonal(d)
    return d.soft(x - step * d.gradient(x), step)


def warped(d, x, gamma):
    skew, alpha = (d.S - d.S.T).T, torch.linalg.matrix_norm(d.H, 2) ** -2

    def kernel(u):
        return diagonal(d) * u / gamma - d.gradient(u) - u @ skew

    w = (gamma * kernel(x) / diagonal(d)).clamp(LOW, HIGH)
    t = kernel(x) - kernel(w) - d.gradient(w) + d.gradient(x)
    delta = ((x - w) * t - (w - x).square() / (4 * alpha)).sum(1, keepdim=True)
    return x - delta / t.square().sum(1, keepdim=True) * t


CASES = [
    Case(
        "ProximalPoint",
        ts.ProximalPoint,
        lambda d: {"A": d.fit()},
        without_dual(),
        relaxed(lambda d, x, gamma: d.prox_fit(x, gamma)),
    ),
    Case("Euler", ts.Euler, lambda d: {"C": d.fit()}, without_dual(), gradient_descent),
    Case(
        "KrasnoselskiiMann",
        partial(ts.KrasnoselskiiMann, averaged=2 / 3),
        lambda d: {"T": partial(shrinkage, d)},
        without_dual(l1=True),
        relaxed(shrinkage),
    ),
    Case(
        "ResolventCompositionMethod",
        ts.ResolventCompositionMethod,
        lambda d: {"B": ts.SquaredL2(center=d.y), "L": ts.Matrix(d.H), "V": ts.Subspace(d.L.T)},
        composition_solution,
        composition,
    ),
    Case(
        "PartialInverse",
        ts.PartialInverse,
        lambda d: {"A": d.fit(), "V": ts.Subspace(d.L.T)},
        lambda: minimiser(flat=True),
        partial_inverse,
    ),
    Case(
        "PeacemanRachford",
        ts.PeacemanRachford,
        lambda d: {"A": d.l1(), "B": d.fit()},
        lambda: minimiser(l1=True),
        peaceman_rachford,
    ),
    Case(
        "DavisYin",
        ts.DavisYin,
        lambda d: {"A": box(), "B": d.l1(), "C": d.fit()},
        lambda: (boxed_lasso()[0], boxed_lasso()[1][0]),
        davis_yin,
    ),
    Case(
        "BackwardForward",
        ts.BackwardForward,
        lambda d: {"A": d.l1(), "C": d.fit()},
        lambda: minimiser(l1=True),
        backward_forward,
    ),
    Case(
        "Extragradient",
        ts.Extragradient,
        lambda d: {"A": box(), "Q": d.skewed()},
        variational_solution,
        relaxed(extragradient),
    ),
    Case(
        "ForwardBackwardHalfForward",
        ts.ForwardBackwardHalfForward,
        lambda d: {"A": box(), "C": d.fit(), "Q": d.rotation()},
        variational_solution,
        relaxed(half_forward),
    ),
    Case(
        "Dykstra",
        ts.Dykstra,
        lambda d: {"A": [d.l1(), box()], "C": d.anchor()},
        lambda: boxed_lasso(denoising=True),
        dykstra,
    ),
    Case(
        "RenormedProximalPoint",
        ts.RenormedProximalPoint,
        lambda d: {"A": d.fit(), "U": ts.DiagonalMetric(diagonal(d))},
        without_dual(),
        relaxed(renormed_proximal_point),
    ),
    Case(
        "RenormedForwardBackward",
        ts.RenormedForwardBackward,
        lambda d: {"A": d.l1(), "C": d.fit(), "U": ts.DiagonalMetric(diagonal(d))},
        lambda: minimiser(l1=True),
        relaxed(renormed_forward_backward),
    ),
    Case(
        "WarpedResolvent",
        ts.WarpedResolvent,
        lambda d: {"A": box(), "C": d.fit(), "Q": d.rotation(), "K": ts.DiagonalMetric(diagonal(d))},
        variational_solution,
        relaxed(warped),
    ),
]
