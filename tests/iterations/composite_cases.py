"""The methods for ``0 ∈ Ax + L*B(Lx)`` and its extensions, other than Chambolle–Pock and Condat–Vũ."""

import torch

import torchsplit as ts
from tests.iterations.case import Case
from tests.iterations.first_cases import half_square
from tests.iterations.problems import HIGH, LOW, RHO, box, minimiser


def square(v):
    return v.square().sum(1, keepdim=True)


def projective(d, x, gamma, sigma, lam):
    y = torch.zeros_like(x @ d.L.T)
    while True:
        a = d.prox_fit(x - gamma * y @ d.L, gamma)
        image = x @ d.L.T
        b = d.soft(image + sigma * y, sigma)
        t, t_star = b - a @ d.L.T, (x - a) / gamma + (image - b) @ d.L / sigma
        theta = lam * (square(x - a) / gamma + square(image - b) / sigma) / (square(t) + square(t_star))
        x, y = x - theta * t_star, y - theta * t
        yield x


def solved(matrix, v):
    return torch.linalg.solve(matrix, v.T).T


def eye(n):
    return torch.eye(n, dtype=torch.float64)


def partial_inverse(d, x, gamma, _, lam):
    y = x @ d.L.T
    x_star, y_star, system = torch.zeros_like(x), torch.zeros_like(y), eye(5) + d.L.T @ d.L
    while True:
        p, q = d.prox_fit(x + x_star, gamma), d.soft(y + y_star, gamma)
        t, w = solved(system, x + x_star - p + (y + y_star - q) @ d.L), solved(system, p + q @ d.L)
        x, x_star = x - lam * t, x_star + lam * (w - p)
        y, y_star = y - lam * t @ d.L.T, y_star + lam * (w @ d.L.T - q)
        yield x


def fit_near(d, v, gamma, x=0.0, damping=0.0):
    """The minimiser of ``γ/2‖H· − y‖² + ½‖L· − v‖² + damping/2‖· − x‖²``."""
    return solved(gamma * d.H.T @ d.H + d.L.T @ d.L + damping * eye(5), gamma * d.y @ d.H + v @ d.L + damping * x)


def admm(d, x, gamma, _, lam):
    y = d.soft(x @ d.L.T, gamma)
    v = (x @ d.L.T - y) / gamma
    while True:
        image = lam * fit_near(d, y - gamma * v, gamma) @ d.L.T + (1 - lam) * y
        y = d.soft(image + gamma * v, gamma)
        v = v + (image - y) / gamma
        yield fit_near(d, y - gamma * v, gamma)


def proximal_admm(d, x, gamma, _, lam, c1=0.25, c2=0.05):
    image = previous = x @ d.L.T
    v = torch.zeros_like(image)
    while True:
        y = d.soft((image + gamma * v + c2 * previous) / (1 + c2), gamma / (1 + c2))
        v = v + (image - y) / gamma
        p = fit_near(d, y - gamma * v, gamma, x, c1)
        image, x, previous = y + lam * (p @ d.L.T - y), x + lam * (p - x), previous + lam * (y - previous)
        yield x


def kuhn_tucker_tseng(resolvent, Q, smoothing):
    def loop(d, x, gamma, _, lam):
        y = torch.zeros_like(x @ d.L.T)
        while True:
            y1, y2 = x - gamma * (Q(d, x) + y @ d.L), y + gamma * (x @ d.L.T - smoothing * y)
            m1, m2 = resolvent(d, y1, gamma), d.clip(y2)
            q1, q2 = m1 - gamma * (Q(d, m1) + m2 @ d.L), m2 + gamma * (m1 @ d.L.T - smoothing * m2)
            x, y = x + lam * (q1 - y1), y + lam * (q2 - y2)
            yield x

    return loop


def primal_dual_douglas_rachford(d, y1, gamma, _, lam):
    y2 = torch.zeros_like(y1 @ d.L.T)
    U, V = eye(5) + gamma**2 * d.L.T @ d.L, eye(3) + gamma**2 * d.L @ d.L.T
    while True:
        x, y = solved(U, y1 - gamma * y2 @ d.L), solved(V, y2 + gamma * y1 @ d.L.T)
        y1, y2 = y1 + lam * (d.prox_fit(2 * x - y1, gamma) - x), y2 + lam * (d.clip(2 * y - y2) - y)
        yield solved(U, y1 - gamma * y2 @ d.L)


def lagrangian(update):
    def loop(d, x, gamma, _, lam):
        z = x, x @ d.L.T, torch.zeros_like(x @ d.L.T)
        while True:
            z = [old + lam * (new - old) for old, new in zip(z, update(d, *z, gamma), strict=True)]
            yield z[0]

    return loop


def lagrangian_tseng(d, x, y, v, gamma):
    q1, q2, q3 = gamma * v @ d.L, -gamma * v, gamma * (y - x @ d.L.T)
    a1, a2 = (x - gamma * d.gradient(x) - q1).clamp(LOW, HIGH), d.soft(y - q2, gamma)
    return a1 + gamma * q3 @ d.L, a2 - gamma * q3, v + gamma * (a1 @ d.L.T - a2)


def chen_teboulle(d, x, y, v, mu):
    p = v + mu * (x @ d.L.T - y)
    x, y = d.prox_fit(x - mu * p @ d.L, mu), d.soft(y + mu * p, mu)
    return x, y, v + mu * (x @ d.L.T - y)


def dual_forward_backward(d, x, gamma, _, lam):
    def primal(y):
        return ((RHO * d.y @ d.H - y @ d.L) / RHO).clamp(LOW, HIGH)

    y = torch.zeros_like(x @ d.L.T)
    while True:
        y = y + lam * (d.clip(y + gamma * (primal(y) @ d.L.T - y)) - y)
        yield primal(y)


def boxed(d, **others):
    return {"A": box(), "B": d.l1(), "L": ts.Matrix(d.L), **others}


def generalised_lasso(d):
    return {"A": d.fit(), "B": d.l1(), "L": ts.Matrix(d.L)}


def solution():
    return minimiser(composite="l1")


CASES = [
    Case("ProjectiveSplitting", ts.ProjectiveSplitting, generalised_lasso, solution, projective),
    Case("CompositePartialInverse", ts.CompositePartialInverse, generalised_lasso, solution, partial_inverse),
    Case("ADMM", ts.ADMM, generalised_lasso, solution, admm),
    Case("ProximalADMM", ts.ProximalADMM, generalised_lasso, solution, proximal_admm),
    Case(
        "MonotoneSkew",
        ts.MonotoneSkew,
        generalised_lasso,
        solution,
        kuhn_tucker_tseng(lambda d, x, gamma: d.prox_fit(x, gamma), lambda d, x: 0, 0.0),
    ),
    Case(
        "PrimalDualDouglasRachford",
        ts.PrimalDualDouglasRachford,
        generalised_lasso,
        solution,
        primal_dual_douglas_rachford,
    ),
    Case("ChenTeboulle", ts.ChenTeboulle, generalised_lasso, solution, lagrangian(chen_teboulle)),
    Case(
        "LagrangianTseng",
        ts.LagrangianTseng,
        lambda d: boxed(d, C=d.fit()),
        lambda: minimiser(composite="l1", boxed=True),
        lagrangian(lagrangian_tseng),
    ),
    Case(
        "CombettesPesquet",
        ts.CombettesPesquet,
        lambda d: boxed(d, D=half_square(d), Q=d.fit()),
        lambda: minimiser(composite="huber", boxed=True),
        kuhn_tucker_tseng(lambda d, x, gamma: x.clamp(LOW, HIGH), lambda d, x: d.gradient(x), 1.0),
    ),
    Case(
        "DualForwardBackward",
        ts.DualForwardBackward,
        lambda d: boxed(d, C=d.anchor(), D=half_square(d)),
        lambda: minimiser(composite="huber", boxed=True, denoising=True),
        dual_forward_backward,
    ),
]
