"""The block-iterative methods, with every block at every iteration."""

from functools import partial

import torchsplit as ts
from tests.iterations.blocks import paper
from tests.iterations.case import Case
from tests.iterations.first_cases import half_square
from tests.iterations.problems import HIGH, LOW, box, data, minimiser

MU, RHO = 0.9, 0.7


def halves(x):
    return [x[..., :2], x[..., 2:]]


def clamp(x, gamma):
    return x.clamp(LOW, HIGH)


def matrices(d):
    return {(k, i): half for k, M in enumerate([d.H, d.L]) for i, half in enumerate(halves(M))}


def two_by_two(d):
    L = {key: ts.Matrix(M) for key, M in matrices(d).items()}
    return {"A": [box(), box()], "B": [ts.LeastSquares(ts.Identity(), d.y), d.l1()], "L": L}


def two_by_two_solution():
    d, (x, dual) = data(), minimiser(composite="l1", boxed=True)
    return halves(x), [x @ d.H.T - d.y, dual]


def projective(d, x, gamma, sigma, lam):
    # One parameter scales every block's default, and the plan reports the first block's steps.
    choices = ts.BlockProjectiveSplitting().bind(x, **two_by_two(d)).ops.choices
    gammas, sigmas = (
        [first * default / choices[name].defaults[0] for default in choices[name].defaults]
        for name, first in (("step", gamma), ("dual_step", sigma))
    )
    JB = [lambda u, step: (u + step * d.y) / (1 + step), d.soft]
    return paper.projective([clamp, clamp], JB, matrices(d), x, gammas, sigmas, lam)


def saddle(d, x, gamma, sigma, lam):
    A, B = (clamp, d.gradient, paper.nothing), (d.soft, paper.nothing, paper.nothing)
    D = (lambda u, step: u / (1 + step), paper.nothing, paper.nothing)
    steps, alpha = ([gamma], [MU], [RHO], [sigma]), d.fit().cocoercivity
    return paper.saddle([A], [B], [D], lambda x: [0], {(0, 0): d.L}, alpha, x, *steps, lam)


CASES = [
    Case("BlockProjectiveSplitting", ts.BlockProjectiveSplitting, two_by_two, two_by_two_solution, projective, halves),
    Case(
        "SaddleSplitting",
        partial(ts.SaddleSplitting, B_step=MU, D_step=RHO),
        lambda d: {"A": [box()], "C": [d.fit()], "B": [d.l1()], "D": [half_square(d)], "L": {(0, 0): ts.Matrix(d.L)}},
        lambda: tuple([t] for t in minimiser(composite="huber", boxed=True)),
        saddle,
        lambda x: [x],
    ),
]
