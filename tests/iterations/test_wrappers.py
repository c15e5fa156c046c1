import cvxpy as cp
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchsplit as ts
from tests.iterations.problems import data
from tests.iterations.table import every_method
from torchsplit.iterations.wrappers.haugazeau import project

pytestmark = pytest.mark.filterwarnings("error::torchsplit.ConvergenceWarning")
double = torch.float64


@every_method
@torch.no_grad()
def test_haugazeau_approaches_the_solution_without_passing_it(case):
    d = data()
    x0 = case.start(d.zeros())
    plan = ts.Haugazeau(case.method()).bind(x0, **case.operators(d))
    start = state = plan.start(x0)
    limit = ts.spaces.as_vector(ts.solve(case.method(), x0, tol=1e-10, max_iter=5000, **case.operators(d)).state)
    bound, reached = plan.inner(limit - start.point, limit - start.point), 0.0
    for _ in range(80):
        state = plan.advance(state)
        distance = plan.inner(state.point - start.point, state.point - start.point)
        assert ((distance >= reached - 1e-12) & (distance <= bound * (1 + 1e-8))).all()
        reached = distance
    assert (plan.inner(state.point - limit, state.point - limit) < 0.2 * bound).all()


@pytest.mark.parametrize(
    "method",
    [
        lambda box, fit: ts.ForwardBackward(A=box, C=fit),
        lambda box, fit: ts.Tseng(A=box, Q=fit),
    ],
)
def test_haugazeau_finds_the_projection_onto_a_flat_solution_set(method):
    H, y = torch.tensor([[1.0, 2.0, -1.0]], dtype=double), torch.tensor([[1.0]], dtype=double)
    x0 = torch.tensor([[3.0, -2.0, 0.4]], dtype=double)
    x = cp.Variable(3)
    cp.Problem(cp.Minimize(cp.sum_squares(x - x0[0].numpy())), [H.numpy() @ x == 1, x >= 0, x <= 1]).solve()
    iteration = method(ts.Box(0, 1), ts.LeastSquares(ts.Matrix(H), y))
    nearest = ts.solve(ts.Haugazeau(iteration), x0, tol=3e-3, max_iter=20000).x
    assert_close(nearest[0], torch.tensor(x.value), atol=2e-2, rtol=0)
    assert (ts.solve(iteration, x0).x - nearest).norm() > 0.05


def test_haugazeau_projects_in_the_metric_of_chambolle_pock():
    L, tau, sigma = torch.tensor([[1.0, 1.0], [2.0, 2.0]], dtype=double), 0.2, 0.4
    target, x0 = torch.tensor([[1.0, 2.0]], dtype=double), torch.tensor([[3.0, -1.0]], dtype=double)
    iteration = ts.ChambollePock(B=ts.Box(target, target), L=ts.Matrix(L), step=tau, dual_step=sigma)
    eye = torch.eye(2, dtype=double)
    U = torch.cat([torch.cat([eye / tau, -L.T], 1), torch.cat([-L, eye / sigma], 1)]).numpy()
    z = cp.Variable(4)
    offset = z - [3.0, -1.0, 0.0, 0.0]
    cp.Problem(cp.Minimize(cp.quad_form(offset, U)), [z[0] + z[1] == 1, z[2] + 2 * z[3] == 0]).solve()
    solution = ts.solve(ts.Haugazeau(iteration), x0, tol=1e-7, max_iter=20000)
    assert_close(torch.cat([solution.x, solution.dual], 1)[0], torch.tensor(z.value), atol=1e-3, rtol=0)


@given(st.integers(0, 10**6))
def test_the_projector_is_the_lemmas(seed):
    x, y, z = torch.randn(3, 1, 4, dtype=double, generator=torch.Generator().manual_seed(seed))
    chi, mu, nu = ((x - y) * (y - z)).sum(), (x - y).square().sum(), (y - z).square().sum()
    rho = mu * nu - chi**2
    on_one_plane, on_both = x + (1 + chi / nu) * (z - y), y + nu / rho * (chi * (x - y) + mu * (z - y))
    expected = on_one_plane if chi * nu >= rho else on_both
    assert_close(project(x, y, y - z, lambda v: v), expected)


def test_haugazeau_has_half_the_range_and_refuses_what_has_no_theorem():
    d = data()
    method = ts.DouglasRachford(A=d.l1(), B=d.fit())
    ts.Haugazeau(method, relaxation=1.0).bind(d.zeros())
    with pytest.raises(ValueError, match="relaxation ≤ 1"):
        ts.Haugazeau(method, relaxation=1.01).bind(d.zeros())
    with pytest.raises(ValueError, match="cannot wrap Inertial"):
        ts.Haugazeau(ts.Inertial(method))
    with pytest.raises(ValueError, match="cannot wrap Haugazeau"):
        ts.Inertial(ts.Haugazeau(method))
    with pytest.raises(ValueError, match="no warm start"):
        ts.solve(ts.Haugazeau(method), d.zeros(), warm_start=d.zeros())


@every_method
@torch.no_grad()
def test_inertia_converges_at_its_largest(case):
    d = data()
    iteration = ts.Inertial(case.method())
    iteration.inertia.raw.fill_(1e9)
    solution = ts.solve(iteration, case.start(d.zeros()), tol=1e-4, max_iter=5000, **case.operators(d))
    assert_close(solution.x, case.reference()[0], atol=1e-2, rtol=0)


def test_inertia_is_the_plain_formula_while_the_safeguard_rests():
    d = data()
    method = ts.ForwardBackward(A=d.l1(), C=d.fit(), step=0.2, relaxation=1)
    x = previous = d.zeros()
    for _ in range(6):
        pushed = x + 0.4 * (x - previous)
        previous, x = x, d.soft(pushed - 0.2 * d.gradient(pushed), 0.2)
    assert_close(ts.Unrolled(ts.Inertial(method, 0.4), 6)(d.zeros()), x)


def test_inexact_refuses_inner_iterations_in_blocks():
    method = ts.BlockProjectiveSplitting(A=[ts.learned.FirmMLP(3, depth=1)], B=[ts.SquaredL2()])
    with pytest.raises(ValueError, match="blocks of BlockProjectiveSplitting"):
        ts.solve(ts.Inexact(method), [torch.ones(1, 3)])
