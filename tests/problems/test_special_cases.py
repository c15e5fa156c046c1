"""Each special case against CVXPY or its definition."""

import cvxpy as cp
import pytest
import torch
from torch.testing import assert_close

import torchsplit as ts
from tests.iterations.problems import HIGH, LOW, box, data, minimiser, variational_solution
from torchsplit import problems

pytestmark = pytest.mark.filterwarnings("error::torchsplit.ConvergenceWarning")
double = torch.float64
d = data()
z = torch.tensor([[3.0, -2.0, 0.3, 1.0, 0.1]], dtype=double)
origin = torch.zeros_like(z)


def solved(method, start):
    return ts.solve(method, start, tol=1e-8, max_iter=5000).x


def optimum(variable, objective, *constraints):
    cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return torch.tensor(variable.value)[None]


def close(found, expected):
    assert_close(found, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("method", "reference"),
    [
        (lambda: problems.variational_inequality(d.skewed(), box()), variational_solution),
        (lambda: problems.variational_inequality(d.fit(), d.l1()), lambda: minimiser(l1=True)),
        (lambda: problems.projected_landweber(box(), ts.Matrix(d.H), d.y), lambda: minimiser(boxed=True)),
        (
            lambda: problems.proximal_landweber(2.0 * d.l1(), ts.Matrix(d.H), d.y, weight=2.0),
            lambda: minimiser(l1=True),
        ),
        (
            lambda: problems.lagrangian_half_forward(box(), d.l1(), ts.Matrix(d.L), d.fit()),
            lambda: minimiser(composite="l1", boxed=True),
        ),
    ],
)
def test_on_the_shared_problems(method, reference):
    close(solved(method(), d.zeros()), reference()[0])


def test_a_variational_inequality_takes_the_method_that_fits():
    assert type(problems.variational_inequality(d.fit(), box())) is ts.ForwardBackward
    assert type(problems.variational_inequality(d.rotation(), box())) is ts.Tseng


def test_complementarity():
    x = solved(problems.complementarity(d.skewed()), d.zeros())
    close(torch.minimum(x, d.skewed_gradient(x)), d.zeros())
    assert (x == 0).any() and (x > 0).any()


def test_proximal_landweber_is_the_papers_loop():
    mu, x = 0.2, d.zeros() + 1
    method = problems.proximal_landweber(d.l1(), ts.Matrix(d.H), d.y, weight=mu, step=1.0, relaxation=1.4)
    assert_close(method(x), x + 1.4 * (d.soft(x - mu * x @ d.H.T @ d.H + mu * d.y @ d.H, 1.0) - x))


def test_nonlinear_observations_recover_a_clipped_and_thresholded_signal():
    H = torch.randn(12, 5, dtype=double) / 3
    sensors = [lambda v: v.clamp(-0.8, 0.8), ts.Yosida(ts.Box(-0.5, 0.5))]
    seen = [sensors[0](z @ H.T), sensors[1](z)]
    method = problems.nonlinear_observations(sensors, seen, [ts.Matrix(H), None], weights=[1.0, 0.5])
    assert (seen[0].abs() == 0.8).any() and (seen[1] == 0).any()
    close(solved(method, origin), z)


def test_projection_onto_a_minkowski_sum():
    u, v = cp.Variable(5), cp.Variable(3)
    point = u + d.L.numpy().T @ v
    expected = optimum(point, cp.sum_squares(point - z[0].numpy()), u >= LOW, u <= HIGH, cp.norm(v) <= 1)
    method = problems.minkowski_projection([box(), ts.L2Ball(1.0)], z, [None, ts.Matrix(d.L.T)])
    first, second = solved(method, [origin, origin[:, :3]])
    close(first + second @ d.L, expected)


def test_projection_onto_an_intersection_and_its_gradient():
    x, point = cp.Variable(5), z.clone().requires_grad_()
    expected = optimum(x, cp.sum_squares(x - z[0].numpy()), x >= 0, cp.sum(x) == 3)
    found = solved(
        problems.intersection_projection([ts.Box(0, None), ts.Hyperplane(torch.ones(5), 3.0)], point), origin
    )
    close(found, expected)
    close(torch.autograd.grad(found[0, 0], point)[0], torch.tensor([[0.5, 0, 0, -0.5, 0]], dtype=double))


def test_a_yosida_relaxation_weighs_the_squared_distances():
    x, u = cp.Variable(5), cp.Variable(3)
    objective = 2 / 0.5 * cp.sum_squares(x - z[0].numpy()) + 3 * cp.sum_squares(d.L.numpy() @ x - u)
    expected = optimum(x, objective, x >= LOW, x <= HIGH, u >= 1)
    method = problems.yosida_relaxation(
        box(), [ts.Point(z), ts.Box(1, None)], [None, ts.Matrix(d.L)], weights=[2.0, 3.0], indices=[0.5, 1.0]
    )
    close(solved(method, origin), expected)


def test_a_parallel_relaxation_is_exact_where_it_can_be_and_a_compromise_elsewhere():
    D = [ts.SquaredL2(1.0), ts.SquaredL2(3.0)]
    close(solved(problems.parallel_relaxation(None, [ts.Box(0, 1), ts.Box(1, 2)], D), z), origin + 1)
    close(solved(problems.parallel_relaxation(None, [ts.Box(0, 1), ts.Box(2, 3)], D), z), origin + 1.75)


def test_backward_backward_composes_two_resolvents():
    x = d.zeros() + 1
    assert_close(problems.backward_backward(d.l1(), d.fit(), 0.7)(x), d.soft(d.prox_fit(x, 0.7), 0.7))


def test_alternating_projections_find_the_nearest_point():
    close(solved(problems.alternating_projections(ts.L2Ball(1.0), ts.Box(2, 3)), z), origin + 5**-0.5)


def test_a_batch_of_matrix_games_has_the_values_of_the_linear_programs():
    M = torch.randn(2, 3, 4, dtype=double)
    x, y = solved(problems.matrix_game(M), [torch.zeros(2, 4, dtype=double), torch.zeros(2, 3, dtype=double)])
    for k in range(2):
        strategy = cp.Variable(4)
        worst = cp.max(M[k].numpy() @ strategy)
        close(x[k], optimum(strategy, worst, strategy >= 0, cp.sum(strategy) == 1)[0])
        assert (y[k] @ M[k]).min().item() == pytest.approx(worst.value, abs=1e-5)


def test_a_smooth_two_player_game():
    F = ts.Saddle(lambda x, y: (x * y + (x - 3) ** 2 / 2 - y**2 / 2).sum(1), lipschitz=1.5)
    start = [torch.zeros(1, 1, dtype=double)] * 2
    close(solved(problems.two_player_game(F, maximiser=ts.Box(-1, 1)), start), [start[0] + 2, start[0] + 1])


def test_lists_of_different_lengths_are_refused():
    with pytest.raises(ValueError, match="weights must be one value or a list of 2"):
        problems.yosida_relaxation(None, [box(), box()], weights=[1.0])
    with pytest.raises(ValueError, match="sets is an empty list"):
        problems.minkowski_projection([], z)
