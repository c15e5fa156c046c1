"""The methods for ``0 ∈ Ax + L*B(Lx)`` and its extensions, other than Chambolle–Pock and Condat–Vũ."""

import torch

import torchsplit as ts
from tests.iterations.case import Case
from tests.iterations.problems import minimiser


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


def generalised_lasso(d):
    return {"A": d.fit(), "B": d.l1(), "L": ts.Matrix(d.L)}


def solution():
    return minimiser(composite="l1")


CASES = [
    Case("ProjectiveSplitting", ts.ProjectiveSplitting, generalised_lasso, solution, projective),
]
