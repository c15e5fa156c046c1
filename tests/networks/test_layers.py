"""`QuadraticProgram`, `CvxpyLayer` and their unrolled networks, against Clarabel, finite differences and plain ADMM."""

import copy
import sys

import cvxpy as cp
import lightning
import numpy as np
import onnxruntime
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchsplit as ts
from benchmarks import layer_problems as problems
from torchsplit.networks.programs import cvxpy_layer, layer, systems

pytestmark = pytest.mark.filterwarnings("error::torchsplit.ConvergenceWarning")


def every_cone():
    """Cones of several sizes, a dependent equation, and leaves of which CVXPY keeps only some entries."""
    X, w, D = cp.Variable((3, 3), symmetric=True), cp.Variable((2, 3)), cp.Variable((2, 2), diag=True)
    S, M, t = cp.Parameter((3, 3), PSD=True), cp.Parameter((2, 3)), cp.Parameter(nonneg=True)
    cost = (
        cp.quad_form(w[0], S) + cp.sum_squares(w - M) + cp.trace(S @ X) - cp.log_det(X) + cp.sum_squares(D - M[:, :2])
    )
    limits = [
        cp.sum_squares(w[1]) <= t,
        X << 0.6 * np.eye(3),
        w[:, 0] + w[:, 1] == cp.diag(D),
        cp.norm(w[0, :2]) <= 0.3,
    ]
    limits += [cp.sum(X[0]) == 0.5, 2 * cp.sum(X[0]) == 1]

    def draw(rng, batch):
        R = rng.standard_normal((batch, 3, 5))
        return [R @ R.mT / 3, 2 * rng.standard_normal((2, 3)), rng.uniform(0.1, 0.3, batch)]

    duals = [limit.dual_variables[0] for limit in limits[:3]]
    return problems.Family(cp.Problem(cp.Minimize(cost), limits), [S, M, t], [X, w, D, *duals], draw)


FAMILIES = {
    "portfolio": lambda: problems.portfolio(30),
    "control": lambda: problems.control(2, 4),
    "policy": lambda: problems.policy(3, 2),
    "correlation": lambda: problems.correlation(4),
    "entropy": lambda: problems.entropy(5),
    "deviations": lambda: problems.deviations(9, 3),
    "every cone": every_cone,
}


def drawn(name, batch=2, **options):
    family = FAMILIES[name]()
    values = [torch.tensor(array) for array in family.draw(np.random.default_rng(0), batch)]
    return family, ts.CvxpyLayer(*family[:3], **options), values


@pytest.mark.parametrize(
    ("name", "sparse"), [*[(name, False) for name in FAMILIES], ("correlation", True), ("deviations", True)]
)
def test_answers_are_clarabels_and_gradients_are_finite_differences(name, sparse, monkeypatch):
    if sparse:
        monkeypatch.setattr(cvxpy_layer, "DENSE", {False: 0, True: 0})
    family, solve, values = drawn(name, tol=1e-9)
    outputs = solve(*[value.requires_grad_() for value in values])
    for parameter, value in zip(family.parameters, values, strict=True):
        parameter.value = (value[1] if value.ndim > parameter.ndim else value).detach().numpy()
    family.problem.solve("CLARABEL", ignore_dpp=True, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    for variable, output in zip(family.variables, outputs, strict=True):
        expected = variable.value.toarray() if variable.attributes["diag"] else variable.value
        np.testing.assert_allclose(output[1].detach(), expected, atol=2e-4)
    probes = [torch.randn_like(output) for output in outputs]

    def loss(outputs):
        return sum((probe * output).sum() for probe, output in zip(probes, outputs, strict=True))

    for k, gradient in enumerate(torch.autograd.grad(loss(outputs), values)):
        h = 1e-5 * torch.randn_like(gradient) * values[k].detach().abs()
        ends = [
            loss(solve(*[v.detach() + side * h if j == k else v.detach() for j, v in enumerate(values)]))
            for side in (1, -1)
        ]
        assert_close((gradient * h).sum(), (ends[0] - ends[1]) / 2, atol=1e-8, rtol=2e-3)


@given(seed=st.integers(0, 999), unit=st.sampled_from([1e-6, 1.0, 1e6]), cost=st.sampled_from([1e-6, 1.0, 1e6]))
@settings(max_examples=6)
def test_a_cone_program_is_solved_in_any_units(seed, unit, cost):
    torch.manual_seed(seed)
    x, c, F, radius = cp.Variable(4), cp.Parameter(4), cp.Parameter((4, 4)), cp.Parameter()
    limit = cp.sum_squares(F @ x) <= radius if seed % 2 else cp.norm(F @ x) <= radius
    solve = ts.CvxpyLayer(cp.Problem(cp.Minimize(c @ x), [limit]), [c, F, radius], [x])
    slope, M = torch.randn(3, 4).double(), torch.randn(4, 4).double() + 3 * torch.eye(4)
    best = -nn.functional.normalize(slope @ M.inverse()) @ M.inverse().T
    assert_close(solve(cost * slope, M, torch.tensor(unit ** (1 + seed % 2)))[0] / unit, best, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("bound", "inverse", "exact", "values"),
    [
        (cp.square, False, torch.square, [1e-2, 30.0, 1e3]),
        (cp.inv_pos, True, torch.reciprocal, [1e-3, 1.0, 1e3]),
        (cp.exp, False, torch.exp, [-3.0, 12.0]),
        (lambda x: cp.matrix_frac(np.ones(2), x * np.eye(2)), True, lambda p: 2 / p, [1e-2, 1e3]),
    ],
)
def test_the_entries_of_one_cone_may_have_unlike_sizes(bound, inverse, exact, values):
    x, t, p, values = cp.Variable(), cp.Variable(), cp.Parameter(), torch.tensor(values, requires_grad=True)
    problem = cp.Problem(cp.Minimize(t), [bound(x) <= t, x <= p if inverse else x >= p])
    found, expected = ts.CvxpyLayer(problem, [p], [t], max_iter=200)(values)[0], exact(values)
    assert_close(found, expected, rtol=1e-4, atol=0)
    assert_close(*[torch.autograd.grad(v.sum(), values) for v in (found, expected)], rtol=1e-3, atol=0)


def test_a_semidefinite_program_that_is_only_just_infeasible_ends_in_a_warning():
    X, p = cp.Variable((3, 3), PSD=True), cp.Parameter()
    solve = ts.CvxpyLayer(cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 0] == p, X[0, 1] == 1]), [p], [X], max_iter=200)
    with pytest.warns(ts.ConvergenceWarning):
        assert solve.solve(torch.tensor([-1e-3, 0.0, 1e-2])).converged.tolist() == [False, False, True]


def test_a_geometric_program_and_a_problem_without_constraints():
    x, a = cp.Variable(pos=True), cp.Parameter(pos=True)
    (root,) = ts.CvxpyLayer(cp.Problem(cp.Minimize(x + a / x)), [a], [x], gp=True)(torch.tensor([4.0, 9.0]))
    assert_close(root, torch.tensor([2.0, 3.0]), atol=1e-4, rtol=0)
    z = cp.Variable()
    assert_close(
        ts.CvxpyLayer(cp.Problem(cp.Minimize(z**2 - a * z)), [a], [z])(torch.tensor(4.0))[0], torch.tensor(2.0)
    )


@pytest.mark.parametrize("cone", ["second-order", "semidefinite", "exponential"])
def test_unsolved_samples_are_named_and_get_no_gradient(cone):
    x, t, c, level = cp.Variable(2), cp.Variable(), cp.Parameter(), cp.Parameter()
    inside = {
        "second-order": cp.norm(x) <= x[0] / 2 + t,
        "semidefinite": cp.bmat([[x[0], x[1]], [x[1], t]]) >> 0,
        "exponential": cp.exp(-x[0]) + cp.exp(x[0]) <= t + 2,
    }[cone]
    free = cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(c * free + cp.sum_squares(x - 1) + t), [inside, t <= level])
    values = torch.tensor([[1.0, 1.0, -1.0], [0.5, -1.0, 0.5]], requires_grad=True)
    with pytest.warns(ts.ConvergenceWarning, match="infeasible in sample 1; unbounded in sample 2"):
        sol = ts.CvxpyLayer(problem, [c, level], [x], max_iter=1000).solve(*values)
    sol.x[0].sum().backward()
    assert sol.status == ["solved", "infeasible", "unbounded"] and not values.grad[:, 1:].any()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("order", [1, 2])
def test_a_point_of_the_set_is_its_own_projection(order, dtype):
    x, y = cp.Variable(3), cp.Parameter(3)
    project = ts.CvxpyLayer(
        cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.norm(x, order) <= 1]), [y], [x], max_iter=200
    )
    points = nn.functional.normalize(torch.tensor([[0.0, 3, 4], [1, 2, 3], [1, 2, 3]], dtype=dtype), order)
    points[2] /= 2
    assert_close(project(points)[0], points, atol=1e-6, rtol=0)


@pytest.mark.parametrize("in_cone", [True, False])
def test_noise_in_place_of_zeros_does_not_upset_the_scaling(in_cone):
    returns, root, _ = map(torch.tensor, problems.portfolio(30).draw(np.random.default_rng(1), 2))
    w, mean, R = cp.Variable(30), cp.Parameter(30), cp.Parameter((30, 30))
    cost, limits = (-mean @ w, [cp.norm(R @ w) <= 0.06]) if in_cone else (9 * cp.sum_squares(R @ w) - mean @ w, [])
    solve = ts.CvxpyLayer(
        cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1, w >= 0, *limits]), [mean, R], [w], max_iter=300
    )
    assert_close(solve(returns, root + 1e-15 * torch.randn_like(root)), solve(returns, root), atol=1e-4, rtol=0)


def test_a_cone_sample_is_solved_as_it_would_be_alone():
    _, solve, values = drawn("portfolio", 4)
    values[0][0] *= 1e4
    together, alone = solve.solve(*values), solve.solve(*[value[2] for value in values])
    assert_close((alone.x[0], alone.iterations[0]), (together.x[0][2], together.iterations[2]))


def test_solve_hands_exponential_cones_to_the_program_solver():
    """The least ``Σt`` with ``exp(r) ≤ t`` and ``Σr = 0`` at weights from 1e-3 to 1e3."""
    weights, zero = torch.logspace(-3, 3, 4, dtype=torch.float64), torch.zeros(4, dtype=torch.float64)
    rows = torch.cat([torch.eye(12)[1::3], torch.tensor([[1.0, 0, 0] * 4])]).double()
    method = ts.ChambollePock(
        ts.Constant(torch.stack([zero, zero, weights], 1).flatten()),
        [ts.ExponentialCone(), ts.Point(torch.tensor([1.0, 1, 1, 1, 0]))],
        [ts.Reshape(12, (4, 3)), ts.Matrix(rows)],
    )
    sol = ts.solve(method, torch.zeros(1, 12, dtype=torch.float64))
    assert sol.solved_by == ["program solver"]
    assert_close(sol.x[0, ::3], -weights.log(), atol=1e-4, rtol=0)


x, n, p, s = cp.Variable(3), cp.Variable(integer=True), cp.Parameter(3, name="p"), cp.Parameter(nonneg=True, name="s")
FIT, ONES = cp.Minimize(cp.sum_squares(x - p) + s * cp.norm1(x)), torch.ones(3)


@pytest.mark.parametrize(
    ("problem", "values", "message"),
    [
        (cp.Problem(FIT, [s * p @ x <= 1]), (), "not DPP"),
        (cp.Problem(FIT, [x[0] == n]), (), "integer"),
        (cp.Problem(FIT, [cp.PowCone3D(x[0], x[1], x[2], 0.3)]), (), "power cones"),
        (cp.Problem(cp.Minimize(p @ x)), (), "each of the problem's parameters"),
        (cp.Problem(FIT), (ONES,), r"each of its parameters \(p, s\)"),
        (cp.Problem(FIT), (ONES[:2], ONES), "p has shape"),
        (cp.Problem(FIT), (ONES.expand(2, 3), ONES), "batch sizes"),
        (cp.Problem(FIT), (ONES, -ONES), "s was declared nonneg"),
        (cp.Problem(FIT), (ONES * torch.nan, ONES), "p contains NaN"),
    ],
)
def test_bad_problems_and_values_are_named(problem, values, message):
    with pytest.raises(ValueError, match=message):
        ts.CvxpyLayer(problem, [p, s], [x])(*values)


def test_a_missing_cvxpy_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(ImportError, match="extra"):
        ts.CvxpyLayer(None, [], [])


def quadratic(batch=4, learned=False):
    """Two equations, and bounds on all the unknowns."""
    R, A = torch.randn(6, 6).double(), torch.cat([torch.randn(2, 6), torch.eye(6)]).double()
    side = (torch.rand(batch, 6) - 0.5).double() @ A[:2].T
    low, high = (torch.cat([side, side.new_full((batch, 6), bound)], 1) for bound in (-0.5, 0.5))
    low[:, -1], matrices = -torch.inf, (R @ R.T + 0.1 * torch.eye(6), A)
    return (
        ts.QuadraticProgram(*map(nn.Parameter, matrices) if learned else matrices),
        3 * torch.randn(6).double(),
        low,
        high,
    )


def test_a_program_is_factorised_once_and_follows_its_matrices(monkeypatch):
    qp, *data = quadratic(learned=True)
    first = qp(*data)
    with monkeypatch.context() as patch:
        patch.setattr(systems.Dense, "_inverse", None)
        patch.setattr(layer, "Scaling", None)
        assert_close(qp(*data).x, first.x)
    qp.P.data += torch.eye(6)
    own, fresh = qp(*data).x, ts.solve_qp(qp.P, data[0].expand(4, -1), qp.A, *data[1:]).x
    assert_close(*[(x, torch.autograd.grad(x.square().sum(), [qp.P, qp.A])) for x in (own, fresh)])
    assert (own - first.x).norm() > 1e-3


def test_a_warm_start_and_a_looser_tolerance_save_iterations():
    qp, q, *bounds = quadratic()
    cold, loose = (qp(q, *bounds, polish=False, tol=tol) for tol in (1e-9, 1e-2))
    assert_close(cold.x, qp(q, *bounds).x, atol=1e-6, rtol=0)
    assert loose.iterations.sum() < cold.iterations.sum() and qp(q, *bounds, warm_start=cold).iterations.max() == 1
    assert qp(q + 1e-3, *bounds, warm_start=(cold.x, cold.dual)).iterations.max() <= 2
    with pytest.raises(ValueError, match="warm_start has shape"):
        qp(q, *bounds, warm_start=cold.x[:, 1:])


def start(features):
    return nn.Sequential(nn.Linear(features, 16), nn.Tanh())


def shaken(net, size):
    for weight in net.parameters():
        weight.data += size * torch.randn_like(weight)
    return net


@pytest.mark.parametrize("name", ["control", "policy", "correlation"])
def test_a_network_with_any_weights_converges_to_the_layers_answer(name):
    family, solve, values = drawn(name)
    net = shaken(solve.unrolled(3, start=start(sum(parameter.size for parameter in family.parameters))), 0.05)
    exact = solve(*values)
    with torch.no_grad():
        (rough, error), (near, less) = (net(*values, depth=depth, with_error=True) for depth in (3, 400))
    assert (rough[0] - exact[0]).norm() > 1e-2 and (error > 1e-2).all() and (less < 1e-4).all()
    assert_close(near, exact, atol=2e-3, rtol=0)
    assert_close(shaken(net, 1e6)(*values, tol=1e-7), exact, atol=1e-4, rtol=0)
    report = ts.certify(net, *values)
    assert (report.status, report.covers) == ("proved", "limit") and report.margins["relaxation"] > 0.004


def test_an_unrolled_program_meets_its_equations_and_has_exact_gradients():
    qp, q, low, high = quadratic()
    net = shaken(qp.unrolled(3, start=start(22)), 0.1)
    assert_close(net(q, high=high, low=low) @ qp.A[:2].T, low[:, :2])
    with pytest.raises(ValueError, match="takes for an equation"):
        net(q, low - 1, high)
    qp, q, low, high = quadratic(learned=True)
    net = qp.unrolled(3).double()
    assert torch.autograd.gradcheck(
        lambda q, *_: net(q, low, high), [q.requires_grad_(), qp.P, qp.A, *net.steps], fast_mode=True
    )


@pytest.mark.parametrize("on_solutions", [True, False])
def test_a_network_trains_and_comes_back_from_its_file(on_solutions, tmp_path):
    qp, q, low, high = quadratic(32)
    data, net = (q.expand(32, -1), low, high), qp.unrolled(3, start=start(22))
    blank, exact = copy.deepcopy(net), qp(*data).x
    before, teacher = (net(*data) - exact).norm(), None if on_solutions else ts.training.BackwardError()
    module = ts.training.NetworkModule(net, "log-mse", self_supervision=teacher, learning_rate=0.02, warmup_steps=2)
    batches = [(*data, exact) if on_solutions else data]
    loader = torch.utils.data.DataLoader(batches, batch_size=None)
    lightning.Trainer(max_steps=40, accelerator="cpu", barebones=True).fit(module, loader)
    assert (net(*data) - exact).norm() < before / 2
    ts.save(net, tmp_path / "net.safetensors")
    twin = ts.load(tmp_path / "net.safetensors", into=blank)
    assert_close(torch.export.export(twin, data).module()(*data), net(*data))


def test_a_network_with_cones_runs_in_onnxruntime():
    w, y = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Maximize(y @ w - cp.sum_squares(w)), [cp.sum(w) == 1, cp.norm(w) <= 0.7, w <= 0.6])
    net = shaken(ts.CvxpyLayer(problem, [y], [w]).unrolled(2, start=start(3)), 0.1).eval()
    model = torch.onnx.export(net, (torch.randn(5, 3),), verbose=False, optimize=False)
    session, other = onnxruntime.InferenceSession(model.model_proto.SerializeToString()), torch.randn(5, 3)
    (found,) = session.run(None, {session.get_inputs()[0].name: other.numpy()})
    assert_close(torch.from_numpy(found), net(other)[0], atol=1e-4, rtol=0)
