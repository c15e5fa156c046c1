"""Priors that are not monotone alone: the bound on the gain, and the problems that are refused."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd.functional import jacobian

import torchsplit as ts
from tests.learned.table import shaken
from torchsplit.learned import GuidedRidge, Ridge, Spline
from torchsplit.learned.patch_bank import PatchBank

SMALL = {"filters": 8, "kernel_size": 3, "max_gain": 4.0}
PRIORS = {
    "free": lambda g: Ridge(1, **SMALL, amplification=g),
    "orthogonal": lambda g: Ridge(1, **SMALL, amplification=g, orthogonal=True),
    "spline": lambda g: Ridge(1, **SMALL, amplification=g, B=Spline(8, pieces=4)),
    "guided": lambda g: GuidedRidge(1, **SMALL, amplification=g)(30 * torch.randn(1, 8, 4, 5).double()),
}


def fit(y, weight=1.0):
    return ts.LeastSquares(ts.Identity(), y, weight=weight)


def concave_only(gain):
    """The worst weights: no convex part, and a concave part that clips nothing."""
    prior = PRIORS["orthogonal"](gain).double()
    with torch.no_grad():
        prior.B.raw_weight.fill_(-1e9), prior.concave.log_threshold.fill_(1e9)
    return prior


@given(st.integers(1, 3), st.integers(1, 2), st.integers(1, 4), st.sampled_from([0.0, 1.0, 1e6]))
def test_orthogonal_filters_have_their_norm_at_every_size(ndim, channels, side, spread):
    L, x = shaken(PatchBank(channels, 2 * channels, 3, ndim, 9.0), spread), torch.ones(1, channels, *[side] * ndim)
    assert torch.linalg.matrix_norm(L(torch.eye(x.numel()).view(-1, *x.shape[1:])).flatten(1).double(), 2) <= 3
    assert L(x).abs().max() < 1e-5


@given(st.sampled_from(list(PRIORS)), st.sampled_from([1.5, 2.0, 10.0]), st.floats(-6, 6), st.sampled_from([0.3, 30.0]))
def test_the_curvature_stays_in_its_range_for_any_weights(kind, gain, size, spread):
    prior, x = shaken(PRIORS[kind](gain), spread).double(), 10**size * torch.randn(1, 1, 4, 5).double()
    J = jacobian(prior.prepare(x), x).reshape(20, 20)
    torch.testing.assert_close(J, J.T)
    low, *_, high = torch.linalg.eigvalsh(J)
    assert low >= -(1 - 1 / gain) - 1e-9 and high <= prior.lipschitz


@pytest.mark.parametrize(
    "call",
    [
        lambda prior, y: (ts.ForwardBackward(C=prior), {"C": fit(y)}),
        lambda prior, y: (ts.ForwardBackward(C=prior), {"A": fit(y)}),
        lambda prior, y: (ts.ForwardBackward(ts.Box(-99.0), 4 * prior), {"A": fit(y, 4.0)}),
        lambda prior, y: (ts.Tseng(Q=prior), {"A": fit(y)}),
        lambda prior, y: (ts.DouglasRachford(A=prior), {"B": fit(y)}),
        lambda prior, y: (ts.Inertial(ts.DavisYin(A=prior)), {"C": fit(y)}),
    ],
)
def test_a_builders_equilibrium_has_the_certified_gain_and_attains_it(call):
    prior, y = concave_only(2.0), torch.randn(2, 1, 4, 5).double()
    method, operators = call(prior, y)
    net = ts.Equilibrium(method, tol=1e-9)
    inverse = torch.linalg.inv(torch.eye(20) + jacobian(prior, y[:1]).reshape(20, 20))
    with torch.no_grad():
        torch.testing.assert_close(net(y, **operators).flatten(1), y.flatten(1) @ inverse, atol=1e-6, rtol=0)
    report = ts.certify(net, y, **operators)
    assert (report.status, report.covers, report.lipschitz) == ("proved", "output", pytest.approx(2.0))
    assert "firmly" not in " ".join(item["statement"] for item in report.conclusions)
    assert 1.99 < torch.linalg.matrix_norm(inverse, 2) <= 2


@pytest.mark.parametrize(
    "call",
    [
        lambda prior, y: ts.solve(ts.ForwardBackward(C=prior), y),
        lambda prior, y: ts.solve(ts.Tseng(Q=prior), y, A=ts.Box(0.0)),
        lambda prior, y: ts.solve(ts.ForwardBackward(C=prior), y, C=fit(y, 0.49)),
        lambda prior, y: ts.solve(ts.ForwardBackward(C=prior), y, A=fit(y, torch.tensor([1.0, 0.4]))),
        lambda prior, y: ts.solve(ts.ForwardBackward(C=2.1 * prior), y, C=fit(y)),
        lambda prior, y: ts.solve(ts.ForwardBackward(C=prior), y, C=ts.LeastSquares(ts.Mask(y > 0), y)),
        lambda prior, y: ts.solve(ts.ChambollePock(B=prior, L=2 * ts.Identity()), y, A=fit(y)),
        lambda prior, y: ts.solve(ts.Tseng(Q=[prior]), [y], A=[fit(y, 0.1)]),
        lambda prior, y: ts.solve(ts.Tseng(Q=ts.Shifted(prior, center=y)), y),
        lambda prior, y: ts.Unrolled(ts.Tseng(Q=prior), 2)(y),
        lambda prior, y: ts.Composite(prior, ts.Identity()),
        lambda prior, y: prior.resolvent(y, 3.0),
    ],
)
def test_a_sum_that_is_not_proved_monotone_is_refused(call):
    with pytest.raises((ValueError, NotImplementedError), match="amplification"):
        call(PRIORS["orthogonal"](2.0), torch.randn(2, 1, 4, 5))


def test_audit_holds_the_prior_and_the_network_to_their_bounds():
    prior, y = concave_only(2.0), torch.randn(1, 1, 4, 5).double()
    found = ts.audit(prior, y, iterations=8)
    assert found.passed and found.findings["monotonicity"].found == pytest.approx(-0.5, abs=0.02)
    found = ts.audit(ts.Equilibrium(ts.ForwardBackward(C=prior), tol=1e-8), y, C=fit(y), iterations=6)
    assert found.passed and found.findings["gain"].declared == 2 and 1.9 < found.gain < 2.0001


@pytest.mark.parametrize("value", [0.5, float("inf"), float("nan"), "2", True])
def test_an_amplification_must_be_a_gain(value):
    with pytest.raises(ValueError, match="amplification"):
        Ridge(1, amplification=value)
