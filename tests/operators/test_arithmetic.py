import math

import pytest
import torch
from torch import nn

import torchsplit as ts
from torchsplit.operators.base import cocoercivity_of, lipschitz_of

X = torch.linspace(-2, 2, 6).reshape(2, 3)


def constants(A):
    return cocoercivity_of(A), lipschitz_of(A), A.strong_monotonicity


def test_constants_of_sums_and_multiples():
    turning = ts.CustomForward(lambda x: x, lipschitz=3.0)
    assert constants(4 * ts.SquaredL2(0.5)) == (0.5, 2, 2)
    assert constants(sum([ts.SquaredL2(3), ts.Huber(1), ts.Zero()])) == (0.25, 4, 3)
    assert constants(ts.SquaredL2(1) + turning) == (1 / 16, 4, 1)
    assert constants(ts.Huber() + turning) == (None, 4, None)
    assert constants(ts.L1() + ts.SquaredL2(2)) == (None, None, 2)
    assert constants(0 * ts.SquaredL2()) == (math.inf, 0, None)
    assert (ts.L1() + ts.Huber()).is_subdifferential and not (ts.L1() + turning).is_subdifferential


def test_infinite_constants_have_finite_gradients():
    weight = nn.Parameter(torch.tensor([0.0, 2]))
    alpha = (weight * ts.Constant(1) + weight * ts.Huber() + ts.SquaredL2()).cocoercivity
    torch.testing.assert_close(alpha, torch.tensor([1, 1 / 3]))
    assert torch.autograd.grad(alpha.sum(), weight)[0].isfinite().all()


@pytest.mark.parametrize("A", [ts.L1() + ts.L2(), ts.L2() + ts.Box(0, 1), ts.LogBarrier() + ts.Box(-2, -1)])
def test_a_sum_without_an_exact_resolvent_has_none(A):
    assert not A.has_resolvent and not A.has_forward
    with pytest.raises(NotImplementedError, match="DouglasRachford"):
        A.prepare(X).factor(torch.tensor(1.0)).resolvent(X, 1.0)


def test_a_constraint_stays_at_weight_zero():
    for A in (ts.Box(-1, 1), ts.L1().inverse(), ts.Huber().inverse()):
        torch.testing.assert_close((0 * A).resolvent(X, 1.0), X.clamp(-1, 1))


def test_only_operators_add_and_only_weights_scale():
    for operation in (lambda A: A + 1, lambda A: A * A, lambda A: A + ts.Identity(), lambda A: 1j * A):
        with pytest.raises(TypeError):
            operation(ts.L1())


def test_an_inverse_follows_a_weight_as_it_trains():
    weight = nn.Parameter(torch.tensor(1.0))
    inverse = ts.SquaredL2(weight, center=1).inverse()
    weight.data.fill_(4)
    torch.testing.assert_close(inverse.prepare(X)(X), 1 + X / 4)
    assert inverse.cocoercivity == 4


def test_a_quadratic_serves_as_parallel_sum_partner():
    y = torch.randn(2, 6, dtype=torch.float64)
    method = ts.CondatVu(B=ts.L1(0.5), L=ts.Identity(), D=ts.SquaredL2(2.0), C=ts.LeastSquares(ts.Identity(), y))
    huber = ts.Huber(2.0, delta=0.25).resolvent(y, 1.0)
    torch.testing.assert_close(ts.solve(method, 0 * y, tol=1e-10).x.detach(), huber)


def test_a_custom_operator_is_declared_and_keeps_its_parameters():
    network = nn.PReLU()
    A = ts.CustomForward(network, lipschitz=1.0, is_subdifferential=True)
    assert (ts.L1() + A).evidence() == "declared" and (2 * ts.L1()).evidence() == "proved"
    assert [id(p) for p in A.parameters()] == [id(network.weight)]
    assert constants(A) == (1, 1, None) and not A.has_resolvent


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda: ts.CustomForward(torch.tanh, lipschitz=-1), "at least 0"),
        (lambda: ts.CustomForward(torch.tanh, cocoercivity=0), "positive"),
        (lambda: ts.CustomForward(torch.tanh, lipschitz=1, strong_monotonicity=2), "No operator"),
        (lambda: ts.CustomForward(torch.tanh, cocoercivity=1, strong_monotonicity=2), "No operator"),
        (lambda: ts.CustomForward(torch.sum)(X), "must keep"),
        (lambda: ts.CustomResolvent(lambda x, gamma: x.double()).resolvent(X, 1.0), "must keep"),
    ],
)
def test_refuses_an_impossible_custom_operator(call, match):
    with pytest.raises(ValueError, match=match):
        call()
