"""``(K + γA)⁻¹``, and the methods that rest on it."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import torchsplit as ts
from tests.iterations.problems import box, data, minimiser
from torchsplit.iterations.subproblems.kernel_inverse import invert
from torchsplit.iterations.subproblems.quadratics import Gram
from torchsplit.operators import Sum

pytestmark = pytest.mark.filterwarnings("error::torchsplit.ConvergenceWarning")
double = torch.float64
WEIGHTED = (ts.L1, ts.SquaredL2, ts.Huber, ts.Hinge, ts.Logistic, ts.LogBarrier, ts.Entropy, ts.Poisson)


def diagonal(d):
    return ts.DiagonalMetric(d.S[0].exp())


def hidden(M):
    """A matrix that is not known to be one."""
    return ts.Matrix(M) @ ts.Mask(torch.ones(5, dtype=double))


def weighted(kind, d):
    weight = d.y[:, 0].abs()
    if kind in (ts.Hinge, ts.Logistic):
        return kind(d.S[1].detach().sign(), weight=weight)
    return kind(d.S[1].abs(), weight=weight) if kind is ts.Poisson else kind(weight)


PAIRS = {
    "tight frame": ("_Resolvent", lambda d: (Gram(ts.Stack([ts.Identity(), d.weight * ts.Identity()])), d.l1())),
    "scalar with an offset": ("_Resolvent", lambda d: (d.anchor(), d.l1())),
    "diagonal and box": ("_Formula", lambda d: (diagonal(d), box())),
    "normal solver": ("_Formula", lambda d: (Gram(ts.Matrix(d.L)), d.anchor())),
    "dense": ("_Formula", lambda d: (Gram(ts.Matrix(d.L), 0.1), d.weight * d.skewed())),
    "dense with a batch": ("_Formula", lambda d: (diagonal(d), d.y[:, 0].abs() * d.fit() + d.anchor())),
    "quadratic": ("Conjugate", lambda d: (Gram(hidden(d.L)), 2.0 * d.fit() + d.anchor())),
    "no known condition": ("Conjugate", lambda d: (Gram(hidden(d.L)), ts.LeastSquares(hidden(d.H[:4]), d.y[:, :4]))),
    "injective": ("_Contraction", lambda d: (Gram(ts.Matrix(d.H)), d.l1())),
    "flat diagonal": ("_Contraction", lambda d: (ts.DiagonalMetric(1 + d.S[0] - d.S[0].detach()), ts.L2(d.weight))),
    "not a gradient": ("_Contraction", lambda d: (ts.Affine(3 * torch.eye(5) + d.S - d.S.T), d.l1())),
    **{kind.__name__: ("_Formula", lambda d, kind=kind: (diagonal(d), weighted(kind, d))) for kind in WEIGHTED},
}


@pytest.mark.parametrize("name", PAIRS)
def test_each_way_solves_the_inclusion_and_has_its_gradient(name):
    kind, build = PAIRS[name]
    d = data().map(lambda t: t.requires_grad_())
    u, gamma = torch.randn(3, 5, dtype=double), torch.tensor([0.5, 1.0, 2.0], dtype=double, requires_grad=True)
    K, A = (operator.prepare(u) for operator in build(d))
    inversion = invert(K, A, gamma, u, "refused")
    assert type(inversion).__name__ == kind
    x = inversion.solve(u, u)
    gap = u - K(x) - gamma[:, None] * A(x) if isinstance(A, Sum) else x - A.resolvent(x + u - K(x), gamma)
    # The gap vanishes whatever the data, so its gradient does too, if and only if that of x is right.
    gradients = torch.autograd.grad((gap * torch.randn_like(u)).sum(), [gamma, *vars(d).values()], allow_unused=True)
    assert all(t.abs().max() < 1e-7 for t in [gap, *gradients] if t is not None)


INNER = {
    "conjugate gradients": lambda d: ts.ADMM(d.fit(), d.l1(), ts.Matrix(d.L) @ ts.Mask(d.S[0])),
    "contraction": lambda d: ts.RenormedForwardBackward(ts.L2(d.weight), d.fit(), ts.DiagonalMetric(2 + d.S[0].tanh())),
}


@pytest.mark.parametrize("name", INNER)
@torch.no_grad()
def test_an_inner_iteration_reads_no_value_in_a_step(name):
    d = data(torch.float32)
    with FakeTensorMode():
        fake = d.map(lambda t: torch.empty(t.shape, device="cuda"))
        assert ts.Inexact(INNER[name](fake))(fake.zeros()).is_cuda
    torch.compiler.reset()
    plan = ts.Inexact(INNER[name](d), tolerance=0.5).bind(d.zeros()).stages[0]
    state = plan.start(d.zeros())
    step = torch.compile(plan.advance, fullgraph=True, backend="eager")
    assert_close(step(state).point, plan.advance(state).point)


def by_hand(v, gamma, A, L):
    H, M = A.H.M, L.M
    return torch.linalg.solve(gamma * H.T @ H + M.T @ M, (gamma * A.y @ H + v @ M).T).T


@pytest.mark.parametrize(("solver", "linear"), [(by_hand, ts.Matrix), (None, hidden)])
def test_admm_with_a_users_solver_or_conjugate_gradients(solver, linear):
    d = data().map(lambda t: t.requires_grad_())

    def run(method, L):
        x = ts.solve(method, d.zeros(), tol=1e-8, A=d.fit(), B=d.l1(), L=L(d.L)).x
        return x, torch.autograd.grad(x.square().sum(), [d.y, d.L])

    found = run(ts.ADMM(solver=solver), linear)
    assert_close(found[0], minimiser(composite="l1")[0], atol=1e-5, rtol=0)
    assert_close(found, run(ts.ChambollePock(), ts.Matrix), atol=1e-5, rtol=0)
    assert bool(ts.ADMM(solver=solver).assumes) == (solver is not None)


@torch.no_grad()
def test_proximal_admm_takes_the_problem_that_admm_refuses():
    d = data()
    method = ts.ProximalADMM(box(), [d.l1(), ts.SquaredL2(center=d.y)], [ts.Matrix(d.L), ts.Matrix(d.H)])
    x = ts.solve(ts.Inexact(method), d.zeros(), tol=1e-4).x
    assert_close(x, minimiser(composite="l1", boxed=True)[0], atol=2e-3, rtol=0)


@torch.no_grad()
def test_a_preconditioner_shortens_a_badly_scaled_lasso():
    d = data()
    H = d.H * torch.logspace(0, 1.5, 5, dtype=double)
    terms = {"A": d.l1(), "C": ts.LeastSquares(ts.Matrix(H), d.y), "tol": 1e-8, "max_iter": 10000}
    plain = ts.solve(ts.ForwardBackward(), d.zeros(), **terms)
    for U in (ts.DiagonalMetric(H.square().sum(0)), ts.Quadratic(torch.diag(H.square().sum(0)))):
        terms["A"] = d.l1() if isinstance(U, ts.DiagonalMetric) else ts.SquaredL2(0.0)
        renormed = ts.solve(ts.RenormedForwardBackward(U=U), d.zeros(), **terms)
        expected = plain.x if isinstance(U, ts.DiagonalMetric) else d.y @ torch.linalg.pinv(H).T
        assert_close(renormed.x, expected, atol=1e-4, rtol=0)
        assert renormed.iterations.max() < plain.iterations.max() / 2


@pytest.mark.parametrize("raw", [1e9, -1e9, float("nan")])
def test_a_learnable_metric_stays_within_its_bounds(raw):
    U = ts.DiagonalMetric(torch.tensor([0.2, 1.0, 3.0]), bounds=(0.1, 10.0))
    assert_close(U.diagonal, torch.tensor([0.2, 1.0, 3.0]))
    U.raw.data.fill_(raw)
    assert ((U.diagonal > 0.0999) & (U.diagonal < 10.001)).all()


def test_a_metric_is_learned_unrolled_and_does_not_move_an_equilibrium():
    d = data().map(lambda t: t.requires_grad_())
    U = ts.DiagonalMetric(torch.ones(5), bounds=(0.1, 10.0))
    method = ts.RenormedForwardBackward(A=ts.L1(0.3), U=U)
    gradients = [
        torch.autograd.grad(net(d.zeros(), C=d.fit()).sum(), U.raw)[0]
        for net in (ts.Unrolled(method, 2), ts.Equilibrium(method))
    ]
    assert gradients[0].all() and not gradients[1].any()


@torch.no_grad()
def test_haugazeau_projects_in_the_given_metric():
    weights, x0 = torch.tensor([1.0, 4.0], dtype=double), torch.tensor([[2.0, 1.0]], dtype=double)
    line = ts.LeastSquares(ts.Matrix(torch.ones(1, 2, dtype=double)), torch.zeros(1, 1, dtype=double))
    method = ts.RenormedForwardBackward(A=ts.Box(-5, 5), C=line, U=ts.DiagonalMetric(weights))
    nearest = x0 - 3 / weights / (1 / weights).sum()
    assert_close(ts.solve(ts.Haugazeau(method), x0, tol=1e-7).x, nearest, atol=1e-4, rtol=0)
