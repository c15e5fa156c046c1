"""Forward-backward, Douglas–Rachford, Tseng, Chambolle–Pock and Condat–Vũ."""

import torch

import torchsplit as ts
from tests.iterations.case import Case
from tests.iterations.problems import HIGH, LOW, box, minimiser, variational_solution


def forward_backward(d, x, gamma, _, lam):
    while True:
        x = x + lam * (d.soft(x - gamma * d.gradient(x), gamma) - x)
        yield x


def gradient_descent(d, x, gamma, _, lam):
    while True:
        x = x - lam * gamma * d.gradient(x)
        yield x


def douglas_rachford(d, y, gamma, _, lam):
    while True:
        x = d.prox_fit(y, gamma)
        y = y + lam * (d.soft(2 * x - y, gamma) - x)
        yield d.prox_fit(y, gamma)


def tseng(resolvent, operator):
    def loop(d, x, gamma, _, lam):
        while True:
            b = gamma * operator(d, x)
            m = resolvent(d, x - b, gamma)
            x = x + lam * (m - gamma * operator(d, m) + b - x)
            yield x

    return loop


def chambolle_pock(d, x, tau, sigma, lam):
    y = torch.zeros_like(x @ d.L.T)
    while True:
        p = d.prox_fit(x - tau * y @ d.L, tau)
        q = d.clip(y + sigma * (2 * p - x) @ d.L.T)
        x, y = x + lam * (p - x), y + lam * (q - y)
        yield x


def condat_vu(smoothing):
    def loop(d, x, tau, sigma, lam):
        y = torch.zeros_like(x @ d.L.T)
        while True:
            p = (x - tau * (y @ d.L + d.gradient(x))).clamp(LOW, HIGH)
            q = d.clip(y + sigma * ((2 * p - x) @ d.L.T - smoothing * y))
            x, y = x + lam * (p - x), y + lam * (q - y)
            yield x

    return loop


def half_square(d):
    return ts.LeastSquares(ts.Identity(), d.y.new_zeros(1, 3))


CASES = [
    Case(
        "ForwardBackward",
        ts.ForwardBackward,
        lambda d: {"A": d.l1(), "C": d.fit()},
        lambda: minimiser(l1=True),
        forward_backward,
    ),
    Case("ForwardBackward-smooth", ts.ForwardBackward, lambda d: {"C": d.fit()}, minimiser, gradient_descent),
    Case(
        "DouglasRachford",
        ts.DouglasRachford,
        lambda d: {"A": d.l1(), "B": d.fit()},
        lambda: minimiser(l1=True),
        douglas_rachford,
    ),
    Case(
        "Tseng",
        ts.Tseng,
        lambda d: {"A": d.l1(), "Q": d.fit()},
        lambda: minimiser(l1=True),
        tseng(lambda d, x, gamma: d.soft(x, gamma), lambda d, x: d.gradient(x)),
    ),
    Case(
        "Tseng-skew",
        ts.Tseng,
        lambda d: {"A": box(), "Q": d.skewed()},
        variational_solution,
        tseng(lambda d, x, gamma: x.clamp(LOW, HIGH), lambda d, x: d.skewed_gradient(x)),
    ),
    Case(
        "ChambollePock",
        ts.ChambollePock,
        lambda d: {"A": d.fit(), "B": d.l1(), "L": ts.Matrix(d.L)},
        lambda: minimiser(composite="l1"),
        chambolle_pock,
    ),
    Case(
        "CondatVu",
        ts.CondatVu,
        lambda d: {"A": box(), "B": d.l1(), "L": ts.Matrix(d.L), "C": d.fit()},
        lambda: minimiser(composite="l1", boxed=True),
        condat_vu(0.0),
    ),
    Case(
        "CondatVu-D",
        ts.CondatVu,
        lambda d: {"A": box(), "B": d.l1(), "L": ts.Matrix(d.L), "C": d.fit(), "D": half_square(d)},
        lambda: minimiser(composite="huber", boxed=True),
        condat_vu(1.0),
    ),
]
