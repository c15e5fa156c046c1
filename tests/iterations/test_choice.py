import pytest
import torch
from torch.testing import assert_close

import torchsplit as ts
from tests.iterations.problems import box, data, minimiser, variational_solution
from tests.iterations.test_methods import WithoutNorm


def smooth(d):
    return ts.CustomForward(d.gradient, lipschitz=4.0, is_subdifferential=True)


def composite(d, **others):
    return {"B": d.l1(), "L": ts.Matrix(d.L), **others}


def lasso():
    return minimiser(l1=True)


def analysis(kind="l1", **terms):
    return lambda: minimiser(composite=kind, **terms)


CHOICES = [
    (ts.ProximalPoint, lambda d: {"A": d.fit()}, minimiser),
    (ts.Euler, lambda d: {"A": smooth(d)}, minimiser),
    (ts.ForwardBackward, lambda d: {"A": d.l1(), "Q": d.fit()}, lasso),
    (ts.ForwardBackward, lambda d: {"A": d.l1() + d.fit()}, lasso),
    (ts.ForwardBackward, lambda d: {"C": d.l1(), "B": smooth(d)}, lasso),
    (ts.DouglasRachford, lambda d: {"A": d.l1(), "B": d.fit()}, lasso),
    (ts.DavisYin, lambda d: {"A": d.l1(), "B": box(), "C": d.fit()}, lambda: minimiser(l1=True, boxed=True)),
    (ts.Tseng, lambda d: {"A": box(), "Q": d.rotation() + d.fit()}, variational_solution),
    (ts.ForwardBackwardHalfForward, lambda d: {"A": box(), "C": d.rotation(), "Q": d.fit()}, variational_solution),
    (ts.ChambollePock, lambda d: composite(d, A=d.fit()), analysis()),
    (
        ts.CondatVu,
        lambda d: {"B": [d.l1(), box()], "L": [ts.Matrix(d.L), ts.Identity()], "C": d.fit()},
        analysis(boxed=True),
    ),
    (ts.CondatVu, lambda d: composite(d, A=d.fit(), D=ts.SquaredL2()), analysis("huber")),
    (ts.CombettesPesquet, lambda d: {"A": d.fit(), "B": box(), "Q": d.rotation()}, variational_solution),
    (ts.ProjectiveSplitting, lambda d: composite(d, A=d.fit(), L=WithoutNorm(d.L)), analysis()),
    (ts.SaddleSplitting, lambda d: composite(d, C=d.fit(), L=WithoutNorm(d.L)), analysis()),
    (ts.SaddleSplitting, lambda d: composite(d, A=d.fit(), D=ts.L1(1.0)), analysis()),
]


@pytest.mark.parametrize(("kind", "terms", "reference"), CHOICES)
@torch.no_grad()
def test_the_choice_fits_says_why_and_solves_the_problem(kind, terms, reference):
    d = data()
    method = ts.choose(**terms(d))
    assert type(method) is kind
    assert method.reason.startswith(f"{kind.__name__}: ")
    blocks = kind is ts.SaddleSplitting
    x = ts.solve(method, [d.zeros()] if blocks else d.zeros(), tol=1e-5, max_iter=5000).x
    assert_close(x[0] if blocks else x, reference()[0], atol=2e-3, rtol=0)


def test_the_reason_names_each_operator():
    reason = ts.choose(A=box(), C=data().rotation()).reason
    assert reason.startswith("Tseng: A = Box has a resolvent; C = Affine is monotone and Lipschitz. ")


def test_a_learnable_matrix_is_not_trusted_to_stay_cocoercive():
    assert type(ts.choose(Q=ts.Affine(torch.eye(2)))) is ts.Euler
    assert type(ts.choose(Q=ts.Affine(torch.nn.Parameter(torch.eye(2))))) is ts.Tseng


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({}, "at least one"),
        ({"L": ts.Identity()}, "without B"),
        ({"B": [ts.L1()], "L": ts.Identity()}, "lists of one length"),
        ({"A": ts.CustomForward(torch.sinh)}, "No method can use A = CustomForward"),
        ({"A": torch.relu}, "MonotoneOperator"),
    ],
)
def test_what_no_method_takes_is_refused(terms, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ts.choose(**terms)
