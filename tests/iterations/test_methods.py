"""What single methods claim beyond the contract."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchsplit as ts
from tests.iterations.problems import box, data, minimiser
from torchsplit.spaces import blockwise

pytestmark = pytest.mark.filterwarnings("error::torchsplit.ConvergenceWarning")
double = torch.float64


def rotation():
    return ts.Affine(torch.tensor([[0.0, -1.0], [1.0, 0.0]]))


def test_forward_steps_spiral_out_of_a_rotation():
    Q, x = rotation(), torch.ones(1, 2)
    for _ in range(100):
        x = x - 0.5 * Q(x)
    assert x.norm() > 1e4
    with pytest.raises(ValueError, match="Use Tseng"):
        ts.Euler(Q)


@pytest.mark.parametrize("method", [ts.Tseng, ts.Extragradient, ts.ForwardBackwardHalfForward, ts.WarpedResolvent])
@torch.no_grad()
def test_a_second_forward_step_converges_on_a_rotation(method):
    assert ts.Unrolled(method(Q=rotation(), step=0.5), 100)(torch.ones(1, 2)).norm() < 1e-3


def monotone(symmetric, skew):
    """A random 2×2 operator, with the two parts weighted."""
    R, K = torch.randn(2, 2, 2, dtype=double)
    return ts.Affine(symmetric * R @ R.T + skew * (K - K.T))


class OnlyStrong(ts.CustomResolvent):
    def __init__(self, A):
        super().__init__(lambda x, gamma: A.resolvent(x, gamma), strong_monotonicity=A.strong_monotonicity)


def near_identity():
    return ts.Matrix(torch.eye(2, dtype=double) + torch.randn(2, 2, dtype=double))


WIDER_THAN_THE_PAPER = {
    "Extragradient": lambda: ts.Extragradient(ts.Box(0, None), monotone(0.2, 1)),
    "HalfForward": lambda: ts.ForwardBackwardHalfForward(ts.Box(0, None), monotone(0.5, 0), monotone(0, 1)),
    "PeacemanRachford-gradient": lambda: ts.PeacemanRachford(ts.Box(0, None), monotone(1, 0)),
    "PeacemanRachford-skew": lambda: ts.PeacemanRachford(monotone(0, 1), monotone(1, 1)),
    "PeacemanRachford-both": lambda: ts.PeacemanRachford(OnlyStrong(monotone(1, 0)), OnlyStrong(monotone(1, 1))),
    "ChenTeboulle": lambda: ts.ChenTeboulle(monotone(0, 1), ts.Box(0, None), near_identity()),
    "ProximalADMM": lambda: ts.ProximalADMM(monotone(0, 1), ts.Box(0, None), near_identity()),
    "Renormed": lambda: ts.RenormedForwardBackward(
        ts.Box(0, None), monotone(1, 0), ts.DiagonalMetric(torch.randn(2).exp())
    ),
}


@pytest.mark.parametrize("name", WIDER_THAN_THE_PAPER)
@given(st.integers(0, 10**6), st.floats(-3, 8))
@torch.no_grad()
def test_the_relaxation_limit_satisfies_the_contracts_inequality(name, seed, raw):
    torch.manual_seed(seed)
    method, x0 = WIDER_THAN_THE_PAPER[name](), torch.zeros(256, 2, dtype=double)
    method.step.raw.fill_(raw)
    plan = method.bind(x0)
    z = blockwise(torch.randn_like, plan.start(x0).point)  # The origin is a fixed point.
    move = z - plan.propose(plan.resume(z)).point
    assert (2 * plan.inner(z, move) >= plan.limits.relaxation * plan.inner(move, move) - 1e-9).all()


@pytest.mark.parametrize("method", [ts.Extragradient, ts.ForwardBackwardHalfForward, ts.WarpedResolvent])
def test_a_learnable_step_makes_room_for_a_fixed_relaxation(method):
    iteration = method(Q=rotation(), relaxation=1.9)
    iteration.step.raw.data.fill_(1e9)
    assert iteration.bind(torch.ones(1, 2)).limits.relaxation > 1.9


def test_peaceman_rachford_runs_unrelaxed_where_it_contracts_and_damped_where_it_would_oscillate():
    d = data()
    classical = ts.PeacemanRachford(d.l1(), d.fit(), step=1.0, relaxation=1.0)
    assert_close(ts.solve(classical, d.zeros(), tol=1e-8).x, minimiser(l1=True)[0], atol=1e-5, rtol=0)
    # With B a point and A zero, Ty = 2x* − y for ever.
    terms, start = {"B": ts.SquaredL2(1.0) + ts.Point(2.0)}, torch.zeros(1, 2)
    with pytest.raises(ValueError, match="0 < relaxation < 1"):
        ts.PeacemanRachford(**terms, relaxation=1.0).bind(start)
    assert_close(ts.solve(ts.PeacemanRachford(**terms), start).x, start + 2)


class WithoutNorm(ts.LinearOperator):
    def __init__(self, M):
        super().__init__()
        self.M = M

    def forward(self, x):
        return x @ self.M.T

    def adjoint(self, y):
        return y @ self.M


def test_projective_splitting_and_its_gradient_need_no_norm():
    d = data().map(lambda t: t.requires_grad_())

    def run(method, L):
        x = ts.solve(method(d.fit(), ts.L1(d.weight / 4), L(4 * d.L)), d.zeros(), tol=1e-7, max_iter=5000).x
        return x, torch.autograd.grad(x.square().sum(), [d.y, d.L])

    assert_close(run(ts.ProjectiveSplitting, WithoutNorm), run(ts.ChambollePock, ts.Matrix), atol=1e-4, rtol=0)


def test_a_huge_step_does_not_pass_for_convergence_in_projective_splitting():
    d = data()
    method = ts.ProjectiveSplitting(d.fit(), d.l1(), ts.Matrix(d.L), step=1e9, dual_step=1e9)
    with pytest.warns(ts.ConvergenceWarning):
        ts.solve(method, d.zeros(), max_iter=20)


def test_the_step_of_an_inconsistent_relaxation_gets_its_gradient():
    def solution(raw):
        method = ts.ResolventCompositionMethod(B=[ts.SquaredL2(1.0, center=3.0), ts.Point(0.0)])
        net = ts.Equilibrium(method, tol=1e-12)
        return torch.func.functional_call(net, {"layers.0.step.raw": raw}, torch.zeros(1, 1, dtype=double))

    raw = torch.zeros((), dtype=double, requires_grad=True)
    x = solution(raw)  # γ(x − 3)/(1 + γ) + x = 0
    assert_close([x.item(), torch.autograd.grad(x, raw)[0].item()], [1.0, 1 / 3])


def test_partial_inverses_take_a_translate_and_a_consensus():
    z = torch.randn(3, 2, 4, dtype=double)
    plane = ts.PartialInverse(ts.SquaredL2(center=z[0]), ts.Hyperplane(torch.ones(4), 2.0))
    assert_close(ts.solve(plane, z[1], tol=1e-10).x, z[0] - z[0].mean(1, keepdim=True) + 0.5)
    median = ts.PartialInverse([ts.Shifted(ts.L1(), center=point) for point in z], ts.Consensus())
    assert_close(ts.solve(median, list(z), tol=1e-10).x[0], z.median(0).values)


def test_krasnoselskii_mann_learns_a_modules_weights_and_tames_a_reflection():
    layer = torch.nn.Linear(2, 2)
    layer.weight.data = -torch.eye(2)
    net = ts.Equilibrium(ts.KrasnoselskiiMann(layer))
    x = net(torch.ones(1, 2))
    x.sum().backward()
    assert_close([x[0], layer.bias.grad], [layer.bias / 2, torch.full((2,), 0.5)])
    assert ts.certify(net, torch.ones(1, 2)).status == "declared"


COMPOSITE = [
    ts.ADMM,
    ts.ProximalADMM,
    ts.CompositePartialInverse,
    ts.PrimalDualDouglasRachford,
    ts.MonotoneSkew,
    ts.ChenTeboulle,
    ts.ProjectiveSplitting,
]


@pytest.mark.parametrize("method", COMPOSITE)
@torch.no_grad()
def test_lists_of_terms_and_complex_images(method):
    y = torch.randn(1, 1, 3, 3, dtype=torch.complex128)
    terms = {
        "A": ts.LeastSquares(ts.Identity(), y),
        "B": [ts.GroupL2(0.1), ts.L1(0.2)],
        "L": [ts.Gradient(), ts.Identity()],
    }
    found, expected = (ts.solve(m(**terms), y, tol=1e-5) for m in (method, ts.ChambollePock))
    assert_close(found.x, expected.x, atol=1e-3, rtol=0)
    assert [t.shape for t in found.dual] == [t.shape for t in expected.dual]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ts.PeacemanRachford(ts.L1(), box()), "strongly monotone.*Use DouglasRachford"),
        (lambda: ts.PeacemanRachford(ts.L1(), ts.SquaredL2(0.0)), "strongly monotone.*Use DouglasRachford"),
        (lambda: ts.Extragradient(rotation(), rotation()), "subdifferential.*Use Tseng"),
        (lambda: ts.PartialInverse(ts.L1(), box()), "subspace.*Use DouglasRachford"),
        (lambda: ts.ResolventCompositionMethod(ts.L1(), V=box()), "subspace.*yosida_relaxation"),
        (lambda: ts.DualForwardBackward(B=ts.L1(), C=ts.Huber()), r"ρ\(x − z\).*CondatVu"),
        (lambda: ts.DualForwardBackward(B=ts.L1(), C=ts.SquaredL2(0.0)), "ρ > 0.*ChambollePock"),
        (lambda: ts.Dykstra([box(), ts.L1()]), "needs C=SquaredL2"),
        (lambda: ts.KrasnoselskiiMann(torch.sin, averaged=1.5), r"\]0, 1\]"),
        (lambda: ts.KrasnoselskiiMann(torch.neg, relaxation=1.0), "0 < relaxation < 1"),
        (lambda: ts.ADMM(ts.L1(), ts.L1(), ts.Matrix(torch.ones(1, 2))), "x-subproblem.*ChambollePock"),
        (lambda: ts.ADMM(None, ts.L1(), ts.Matrix(torch.ones(1, 2))), "not unique"),
        (lambda: ts.ADMM(B=ts.L1(), solver=lambda v, *_: v[:, :1]), "shapes of the start"),
        (lambda: ts.ProximalADMM(B=ts.L1(), damping=(0, 1)), "use ADMM"),
        (lambda: ts.RenormedProximalPoint(U=ts.Quadratic(torch.ones(2, 2))), "positive definite"),
        (lambda: ts.RenormedProximalPoint(U=ts.SquaredL2(center=1.0)), "needs a metric.*WarpedResolvent"),
        (lambda: ts.RenormedProximalPoint(U=rotation()), "needs a metric"),
        (lambda: ts.DiagonalMetric(torch.tensor([1.0, 0.0])), "strictly between"),
        (lambda: ts.DiagonalMetric(torch.nn.Parameter(torch.ones(2))), "give it bounds"),
        (lambda: ts.DiagonalMetric(torch.ones(2), bounds=(0, 2)), "0 < low < high"),
        (lambda: ts.WarpedResolvent(K=rotation()), "strongly monotone and Lipschitz"),
        (lambda: ts.WarpedResolvent(K=torch.sinh), "CustomForward"),
        (lambda: ts.WarpedResolvent(A=ts.L1() + ts.L2()), "Give it a solver"),
        (lambda: ts.Inexact(ts.Inertial(ts.Euler())), "cannot wrap Inertial"),
        (lambda: ts.Inexact(ts.Euler(), tolerance=1.0), "tolerance"),
        (lambda: ts.Haugazeau(ts.Inexact(ts.Euler())), "cannot wrap Inexact"),
        (lambda: ts.VariableMetric(ts.Haugazeau(ts.Euler()), 2), "cannot wrap Haugazeau"),
        (lambda: ts.VariableMetric(ts.Euler(), 0), "positive whole number"),
        (lambda: ts.VariableMetric(ts.Euler(), [ts.DiagonalMetric(torch.ones(2))]), "has no metric U"),
    ],
)
def test_what_has_no_theorem_is_refused_with_a_remedy(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()(torch.ones(1, 2))
