"""The hard-constraint layer, against CVXPY and finite differences."""

import copy

import cvxpy as cp
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torchsplit as ts

pytestmark = pytest.mark.filterwarnings("error::torchsplit.ConvergenceWarning")


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def nearest(z, constraints):
    x = cp.Variable(z.shape)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - z.numpy())), constraints(x))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return torch.from_numpy(x.value)


def polyhedron(batch=3, n=8):
    """Equations and inequalities that a point near the origin meets."""
    A, G = randn(3, n), randn(12, n)
    return A, 0.01 * randn(batch, 3), G, 0.5 + torch.rand(12).double()


def project(z, A, b, G, h, **options):
    return ts.Projection()(z, ts.AffineSet(A, b), (ts.Box(high=h), ts.Matrix(G)), **options)


@settings(max_examples=4)
@given(st.integers(-6, 6), st.integers(0, 99))
def test_units_and_the_scales_of_rows_change_nothing(exponent, seed):
    torch.manual_seed(seed)
    (A, b, G, h), z, unit = polyhedron(), 3 * randn(3, 8), 10.0**exponent
    expected = nearest(z, lambda x: [x @ A.numpy().T == b.numpy(), x @ G.numpy().T <= h.numpy()[None]])
    first, second = 10 ** (6 * torch.rand(3).double() - 3), 10 ** (6 * torch.rand(12).double() - 3)
    x = project(unit * z, first[:, None] * A, unit * first * b, second[:, None] * G, unit * second * h)
    assert_close(x / unit, expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("matrix_free", [False, True])
def test_curved_sets_with_and_without_maps(matrix_free):
    z, M, normal = 2 * randn(1, 6), 30 * randn(4, 6), randn(6)
    L = ts.LinearFunction(lambda x: x @ M.T, (6,), norm=float(M.norm())) if matrix_free else ts.Matrix(M)
    layer = ts.Projection(ts.L1Ball(1.5), (ts.Shifted(ts.L2Ball(9.0), center=1.0), L))
    x = layer(z, ts.HalfSpace(normal, -0.01))

    def constraints(x):
        return [cp.norm1(x[0]) <= 1.5, cp.norm(M.numpy() @ x[0] - 1) <= 9, x[0] @ normal.numpy() <= -0.01]

    assert_close(x, nearest(z, constraints), atol=1e-4, rtol=0)
    assert (x @ M.T - 1).norm() <= 9 + 2e-6 and x @ normal <= -0.01 + 1e-6


def test_an_image_with_bounded_variation():
    z = torch.rand(1, 1, 5, 6).double()
    x = ts.Projection(ts.Box(0.3, 0.6), (ts.L1Ball(1.0), ts.Gradient()))(z)

    def constraints(x):
        return [x >= 0.3, x <= 0.6, sum(cp.sum(cp.abs(cp.diff(x, axis=axis))) for axis in (0, 1)) <= 1]

    assert_close(x[0, 0], nearest(z[0, 0], constraints), atol=1e-5, rtol=0)
    assert x.min() >= 0.3 and x.max() <= 0.6


def test_complex_points_and_a_matrix_for_each_sample():
    z, M = torch.randn(2, 4, dtype=torch.complex128), torch.randn(2, 4, 4, dtype=torch.complex128)
    Q = torch.linalg.qr(M).Q
    images = (Q @ z[..., None])[..., 0]
    expected = (Q.mH @ (images / (2 * images.abs()).clamp_min(1))[..., None])[..., 0]
    assert_close(ts.Projection((ts.LinfBall(0.5), ts.Matrix(Q)))(z), expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("depth", [None, 6])
@pytest.mark.parametrize("curved", [False, True])
def test_gradients_in_the_point_and_in_all_the_data(depth, curved):
    inputs = [t.requires_grad_() for t in (3 * randn(3, 8), *polyhedron())]
    directions, weights = [torch.randn_like(t) for t in inputs], randn(3, 8)

    def loss(z, A, b, G, h):
        other = ts.L2Ball(h[:3]) if curved else ts.Box(high=h)
        options = {"tol": 1e-10} if depth is None else {"depth": depth, "tol": torch.inf}
        return (weights * ts.Projection(**options)(z, ts.AffineSet(A, b), (other, ts.Matrix(G)))).sum()

    for n, (gradient, v) in enumerate(zip(torch.autograd.grad(loss(*inputs), inputs), directions, strict=True)):
        with torch.no_grad():
            up, down = (loss(*inputs[:n], inputs[n] + step * v, *inputs[n + 1 :]) for step in (1e-6, -1e-6))
        assert_close((gradient * v).sum(), (up - down) / 2e-6, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_polytope_of_many_faces_takes_few_iterations(unit):
    G, h, z, weights = randn(2, 200, 6), torch.rand(2, 200).double(), 10 * randn(2, 6), randn(2, 6)
    A, low = randn(1, 6), -h.flip(1)
    layer = ts.Projection((ts.Box(unit * low, unit * h), ts.Matrix(G)), ts.AffineSet(A, 0.0))
    x, _, iterations = layer.solve(unit * z)
    gradient = torch.func.grad(lambda z: (weights * layer(z)).sum())(unit * z)
    assert iterations.max() <= 150
    for n in range(2):
        M, sides = G[n].numpy(), (low[n].numpy(), h[n].numpy())
        expected = nearest(z[n], lambda x, M=M, s=sides: [M @ x >= s[0], M @ x <= s[1], A.numpy() @ x == 0])
        assert_close(x[n] / unit, expected, atol=1e-7, rtol=0)
        binding = torch.cat([A, G[n, (G[n] @ expected - h[n]).maximum(low[n] - G[n] @ expected) > -1e-7]])
        assert_close(gradient[n], weights[n] - binding.pinverse() @ binding @ weights[n], atol=1e-5, rtol=0)


def test_a_sparse_matrix_gets_the_gradient_of_a_dense_one():
    G, z = randn(3, 5).requires_grad_(), 3 * randn(2, 5)
    outputs = [ts.Projection((ts.Box(high=0.1), L))(z).sum() for L in (ts.Matrix(G), ts.SparseMatrix(G.to_sparse()))]
    assert_close(*[torch.autograd.grad(output, G) for output in outputs])


def test_single_precision_data_that_repeat_each_other_are_no_contradiction():
    z = torch.randn(4, 10)
    x = ts.Projection(ts.Simplex(), ts.AffineSet(torch.full((2, 10), 0.1), 0.1))(z)
    assert_close(x, ts.Simplex().project(z))


def test_a_depth_reports_its_violation():
    (A, b, G, h), z = polyhedron(), 3 * randn(3, 8)
    layer = ts.Projection(ts.AffineSet(A, b), (ts.Box(high=h), ts.Matrix(G)), depth=3)
    with pytest.warns(ts.ConvergenceWarning, match="At depth=3, Projection violates"):
        x, violation, _ = layer.solve(z)
    assert_close(violation, (x @ G.T - h).amax(1).relu())
    assert_close(layer.violation(z), torch.cat([z @ G.T - h, (z @ A.T - b).abs()], 1).amax(1))
    assert layer.solve(z, depth=1500).violation.max() < 1e-6
    report = ts.certify(layer, z)
    assert (report.covers, report.lipschitz, report.conclusions[-1]["value"]) == ("limit", None, violation.tolist())
    layer.depth = None
    report = ts.certify(layer, z)
    assert (report.status, report.covers, report.lipschitz) == ("proved", "output", 1)


def test_a_solve_that_is_cut_short_warns():
    with pytest.warns(ts.ConvergenceWarning, match="max_iter=5"):
        ts.Projection(ts.Simplex(), ts.L2Ball(0.5), max_iter=5)(3 * randn(2, 6))


EMPTY = {
    "equations": lambda u: [ts.AffineSet(torch.ones(1, 4), u), ts.Hyperplane(torch.ones(4), 1.01 * u)],
    "box": lambda u: [ts.Box(0.0, u), ts.AffineSet(torch.ones(1, 4), torch.tensor([[u], [4.01 * u]]))],
    "balls": lambda u: [ts.L2Ball(u), ts.L2Ball(u, center=1.1 * u)],
    "fixed row": lambda u: [ts.Hyperplane(torch.ones(4), u), ts.HalfSpace(torch.ones(4), 0.9 * u)],
}


@pytest.mark.parametrize(("name", "unit"), [("equations", 1e-6), ("box", 1e6), ("balls", 1e-6), ("fixed row", 1e6)])
def test_an_empty_intersection_is_an_error(name, unit):
    with pytest.raises(ValueError, match="no point in common"):
        ts.Projection(*EMPTY[name](unit))(unit * torch.randn(2, 4))


def test_constant_matrices_are_factorised_once_and_never_go_stale(monkeypatch):
    (A, b, G, h), z, svd, calls = polyhedron(), 3 * randn(3, 8), torch.linalg.svd, []
    monkeypatch.setattr(torch.linalg, "svd", lambda *given, **options: calls.append(1) or svd(*given, **options))
    layer = ts.Projection((ts.Box(high=h), ts.Matrix(G)))
    layer(z, ts.AffineSet(A, b))
    first = len(calls)
    layer(z, ts.AffineSet(A, 2 * b))
    assert 0 < first == len(calls)
    G.data[0] *= -1
    assert_close(layer(z, ts.AffineSet(A, b)), project(z, A, b, G, h))
    assert_close(copy.deepcopy(layer)(z[:1], ts.AffineSet(A, b[:1])), project(z, A, b, G, h)[:1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((randn(1, 2),), "no constraints"),
        ((randn(2), ts.Box(0.0)), r"z\[None\]"),
        ((randn(1, 2), ts.L1(1.0)), "convex set"),
        ((randn(1, 2), (ts.Box(0.0), torch.eye(2))), r"Matrix\(M\)"),
        ((randn(1, 2), [ts.Box(0.0), ts.Simplex()]), "separate arguments"),
        ((randn(1, 2) * torch.nan, ts.Box(0.0)), "NaN"),
        ((randn(1, 2), (ts.Box(0.0), ts.Matrix(torch.eye(3)))), "takes a tensor of shape"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ts.Projection()(*arguments)
