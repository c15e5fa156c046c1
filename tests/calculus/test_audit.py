import pytest
import torch

import torchsplit as ts
from torchsplit.learned import PlugAndPlay

# One direction in 50 is 5% too steep, so random pairs do not show it.
GAINS = torch.cat([torch.tensor([1.05]), torch.full((49,), 0.5)])
TURN = torch.eye(50).roll(1, 0) - torch.eye(50).roll(-1, 0)


class Declared(ts.MonotoneOperator):
    def __init__(self, function, **constants):
        super().__init__()
        self.function = function
        vars(self).update(constants)

    def forward(self, x):
        return self.function(x)


class IgnoresTheStep(ts.MonotoneOperator):
    def resolvent(self, x, gamma):
        return x / 2


class Linear(ts.LinearOperator):
    def __init__(self, forward, adjoint, bound):
        super().__init__()
        self.forward, self.adjoint, self.norm_bound = forward, adjoint, lambda: bound


def padded(x):
    return torch.cat([x, 0 * x], 1)


@pytest.mark.parametrize(
    ("operator", "claim"),
    [
        (Declared(lambda x: GAINS * x, lipschitz=1.0), "lipschitz"),
        (Declared(lambda x: GAINS * x, cocoercivity=1.0), "cocoercivity"),
        (Declared(lambda x: x @ TURN, cocoercivity=0.1), "cocoercivity"),
        (Declared(lambda x: (2 - GAINS) * x, strong_monotonicity=1.0), "strong_monotonicity"),
        (Declared(lambda x: (1 - GAINS) * x), "monotonicity"),
        (Declared(lambda x: x.sqrt(), lipschitz=1.0), "lipschitz"),
        (Declared(lambda x: 2 * x.detach(), lipschitz=1.0), "lipschitz"),
        (PlugAndPlay(lambda x: GAINS * x), "gain of 2J − Id"),
        (PlugAndPlay(torch.nn.Hardshrink(0.5)), "gain of 2J − Id"),
        (IgnoresTheStep(), "resolvent error"),
        (Linear(lambda x: GAINS * x, lambda y: GAINS * y, 1.0), "norm_bound"),
        (Linear(lambda x: x.roll(1, 1), lambda y: y.roll(1, 1), 1.0), "adjoint error"),
        (Linear(padded, lambda y: y[:, :50] + y[:, 50:], 1.0), "adjoint error"),
        (Linear(lambda x: x + 1, lambda y: y, 1.0), "linearity error"),
    ],
)
def test_finds_a_false_claim(operator, claim):
    report = ts.audit(operator, torch.randn(4, 50), iterations=15)
    assert report.findings[claim].violated
    assert not report.passed
    assert "VIOLATED" in str(report)


@pytest.mark.parametrize(
    ("build", "x"),
    [
        (lambda: ts.L1(0.5), torch.zeros(2, 5)),
        (lambda: ts.L1(0.5), torch.full((2, 5), 1 + 1j)),
        (lambda: ts.Zero(), torch.ones(2, 5)),
        (lambda: ts.ElasticNet(0.5, torch.tensor([1.0, 2.0])), torch.ones(2, 5)),
        (lambda: ts.LeastSquares(ts.Identity(), torch.full((2, 5), 1e5)), torch.ones(2, 5)),
        (lambda: ts.Skew(ts.Identity()), [torch.ones(2, 3), torch.ones(2, 3)]),
        (lambda: ts.learned.FirmMLP(3, width=3, depth=1), torch.ones(2, 3)),
        (lambda: ts.Gradient(), torch.ones(2, 1, 4, 3)),
        (lambda: ts.Stack([ts.Identity(), ts.Identity()]), torch.ones(2, 3, dtype=torch.complex128)),
    ],
)
def test_accuses_no_true_claim(build, x):
    report = ts.audit(build(), x, iterations=5)
    assert report.passed, report
    assert "not a proof" in str(report)


def test_the_pair_is_a_counterexample_and_nothing_is_disturbed():
    layer, x = torch.nn.Linear(6, 6), torch.randn(3, 6)
    state = torch.get_rng_state()
    with torch.inference_mode():
        finding = ts.audit(PlugAndPlay(layer), x).findings["gain of 2J − Id"]
    u, v = (t[finding.sample] for t in finding.pair)
    gain = (2 * (layer(u) - layer(v)) - (u - v)).norm() / (u - v).norm()
    assert finding.found == pytest.approx(gain.item(), rel=1e-4)
    assert finding.found == pytest.approx(torch.linalg.matrix_norm(2 * layer.weight - torch.eye(6), 2).item(), rel=1e-2)
    assert layer.weight.grad is None
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("tanh", torch.ones(1, 1)), {}, "an operator, a network"),
        ((ts.L1(), torch.ones(1, 1).long()), {}, "floating-point"),
        ((ts.L1(), torch.full((1, 1), torch.nan)), {}, "NaN"),
        ((ts.L1(), torch.ones(1, 1)), {"gamma": 0}, "positive"),
        ((ts.L1(), torch.ones(1, 1)), {"iterations": 0}, "iterations"),
        ((ts.L1() + ts.L2(), torch.ones(1, 1)), {}, "neither"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ts.audit(*arguments, **options)
