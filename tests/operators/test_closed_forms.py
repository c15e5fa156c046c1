"""What the contract does not reach: degenerate points, extreme weights, training, and bad input."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchsplit as ts
from tests.operators.contract import label, outputs
from tests.operators.table import ARITHMETIC, LOSSES, NORMS, SETS

WEIGHTED = [
    *[ts.L1, ts.L2, ts.Linf, ts.GroupL2, ts.Nuclear, ts.SquaredL2, ts.Huber, ts.Entropy, ts.LogBarrier, ts.Simplex],
    *[ts.L1Ball, ts.L2Ball, ts.LinfBall, ts.GroupL2Ball, ts.NuclearBall, ts.SpectralBall],
    lambda w: ts.ElasticNet(w, w),
    lambda w: ts.Huber(delta=w),
    lambda w: ts.Hinge(1, weight=w),
    lambda w: ts.Logistic(-1, weight=w),
    lambda w: ts.Poisson(2, weight=w),
    lambda w: ts.Distance(ts.Box(0, 1), w),
    lambda w: ts.SquaredDistance(ts.Box(0, 1), w),
    lambda w: ts.LeastSquares(ts.Identity(), torch.ones(2, 2).double(), weight=w),
    lambda w: w * ts.Huber(),
]
weighted = pytest.mark.parametrize("make", WEIGHTED, ids=lambda make: type(make(1.0)).__name__)


def double(value):
    return torch.tensor(value, dtype=torch.float64)


def randn(*shape, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype)


@weighted
def test_one_weight_for_each_sample(make):
    x, weights = randn(2, 2, 2), [0.2, 1.5]
    for k, weight in enumerate(weights):
        for a, b in zip(outputs(make(double(weights)), x, 0.8), outputs(make(weight), x, 0.8), strict=True):
            torch.testing.assert_close(a[k], b[k])


@weighted
def test_a_weight_trained_below_zero_stands_for_its_magnitude(make):
    weight, x = nn.Parameter(double(0.6)), randn(2, 2, 2)
    A, fixed = make(weight), make(0.6)
    assert any(parameter is weight for parameter in A.parameters())
    for _ in range(2):
        torch.testing.assert_close(outputs(A, x, 0.8), outputs(fixed, x, 0.8))
        for name in ("lipschitz", "cocoercivity", "strong_monotonicity"):
            expected = getattr(fixed, name)
            assert expected is None or torch.as_tensor(getattr(A, name)).item() == pytest.approx(float(expected))
        weight.data.neg_()


@weighted
def test_weight_zero_is_the_limit_and_can_be_left(make):
    weight, x = nn.Parameter(double(0.0)), randn(2, 2, 2).abs() + 0.1
    A = make(weight)
    z, probe = A.resolvent(x, 0.8), randn(2, 2, 2)
    (gradient,) = torch.autograd.grad(z, weight, probe)
    slope = ((make(1e-7).resolvent(x, 0.8) - z.detach()) * probe).sum() / 1e-7
    torch.testing.assert_close(gradient, slope, atol=1e-4, rtol=1e-4)
    assert all(t.isfinite().all() for v in (x, -x, 0 * x) for t in outputs(A, v, 0.8))


@weighted
def test_refuses_an_unfit_weight(make):
    for weight in (-1.0, torch.nan, torch.inf, torch.tensor([1.0, -1])):
        with pytest.raises(ValueError, match="finite and at least 0"):
            make(weight)
    with pytest.raises(ValueError, match=r"shape \(batch,\) = \(2,\)"):
        make(torch.ones(3)).prepare(randn(2, 2, 2))
    with pytest.raises(ValueError, match="device"):
        make(torch.ones(2, device="meta")).prepare(randn(2, 2, 2))


@pytest.mark.parametrize("case", NORMS + SETS + LOSSES + ARITHMETIC, ids=label)
def test_coefficients_follow_the_input(case):
    x = case.point(torch.float32)
    for A in (case.operator(), case.operator().prepare(x)):
        assert {t.dtype for t in outputs(A, x, double([0.3, 1, 2]))} == {x.dtype}


def test_crossed_bounds_still_make_a_box():
    low, high = nn.Parameter(torch.zeros(2)), nn.Parameter(torch.ones(2))
    box = ts.Box(low, high)
    low.data[0] = 3
    z = box.project(torch.tensor([[0.0, -1], [2, 0.5], [5, 5]]))
    assert z.tolist() == [[1, 0], [2, 0.5], [3, 1]]
    z.sum().backward()
    assert low.grad.tolist() == high.grad.tolist() == [1, 1]


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("values", [(2, 2, 0), (2, 0.3, 0.3), (2, 0, 0), (0, 0, 0)])
@pytest.mark.parametrize("kind", [ts.Nuclear, ts.NuclearBall, ts.SpectralBall])
def test_gradients_at_repeated_and_zero_singular_values(kind, values, dtype):
    U, V = torch.linalg.qr(randn(4, 3, dtype=dtype)).Q, torch.linalg.qr(randn(3, 3, dtype=dtype)).Q
    x = ((U * double(values)) @ V)[None]
    for inputs in ((x.clone(), double(0.8)), (x.mT.clone(), double([1.2]))):
        inputs = [t.requires_grad_() for t in inputs]
        assert torch.autograd.gradcheck(lambda x, w: kind(w).resolvent(x, 1.0), inputs, fast_mode=True)


def test_gradients_at_repeated_eigenvalues():
    V = torch.linalg.qr(randn(4, 4)).Q
    x = ((V * double([1, 1, -2, -2])) @ V.T)[None].requires_grad_()
    assert torch.autograd.gradcheck(ts.SemidefiniteCone().project, x)


@pytest.mark.parametrize(
    "A", [ts.GroupL2(0.5), ts.L2(0.5), ts.L2Ball(), ts.L1Ball(), ts.GroupL2Ball(), ts.Linf(), ts.L1(), ts.Huber()]
)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gradients_at_zero_norms_and_ties(A, dtype):
    x = torch.tensor([[[0, 0], [0, 0]], [[3, 0], [3, 0]]], dtype=dtype, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: A.resolvent(x, 0.7), x, fast_mode=True)


@given(st.lists(st.integers(-2, 2), min_size=1, max_size=5), st.sampled_from([0.0, 1e7]))
def test_the_simplex_has_a_projector_for_its_jacobian_even_at_ties(entries, shift):
    x = torch.tensor([entries], dtype=torch.float32) + shift
    z, J = ts.Simplex().project(x), torch.autograd.functional.jacobian(ts.Simplex().project, x)[0, :, 0]
    assert (z >= 0).all() and float(z.sum()) == pytest.approx(1)
    torch.testing.assert_close(J @ J, J.T)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("A", "derivative"),
    [
        (ts.Logistic(1), lambda z: -torch.sigmoid(-z)),
        (ts.Entropy(), lambda z: 1 + z.clamp_min(0).log()),
        (ts.LogBarrier(), lambda z: -1 / z.clamp_min(0)),
        (ts.Poisson(3), lambda z: 1 - 3 / z.clamp_min(0)),
    ],
)
def test_scalar_equations_are_solved_to_rounding_at_every_scale(A, derivative, dtype):
    sizes = torch.logspace(-8, 8, 65, dtype=dtype)
    gamma, x = sizes, torch.cat([-sizes, 0 * sizes[:1], sizes]).expand(65, -1)
    z, x, t = A.resolvent(x, gamma).double(), x.double(), gamma.double()[:, None]
    # The equation is increasing, so a change of sign brackets its root. This is the error that rounding x causes.
    margin = 16 * torch.finfo(dtype).eps * (z.abs() + x.abs() + t.clamp_max(1))
    low, high = z - margin, z + margin
    assert (low + t * derivative(low) <= x).all() and (high + t * derivative(high) >= x).all()


@pytest.mark.parametrize("A", [ts.Logistic(-1), ts.Entropy(), ts.Poisson(2)])
def test_second_derivatives_of_scalar_equations(A):
    inputs = randn(2, 3).requires_grad_(), double([0.4, 3]).requires_grad_()
    assert torch.autograd.gradgradcheck(A.resolvent, inputs, fast_mode=True)


@pytest.mark.parametrize("make", [ts.GroupL2, ts.L1, ts.LinfBall])
@pytest.mark.parametrize("weight", [0.0, torch.tensor([0.3, 2]), torch.linspace(0, 2, 32).reshape(1, 1, 32, 1)])
def test_the_paths_for_large_inputs_equal_the_plain_ones(make, weight):
    x = torch.randn(2, 3, 32, 32) * (torch.rand(32) > 0.2)
    plain = make(torch.as_tensor(weight).clone().requires_grad_())
    for v in (x, x.clone().requires_grad_()):
        torch.testing.assert_close(outputs(make(weight), v, 0.7), outputs(plain, v, 0.7))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_dependent_rows_and_columns(dtype):
    M, x = randn(2, 2, 5, dtype=dtype), randn(2, 5, dtype=dtype)
    more = torch.cat([M, M.sum(1, keepdim=True), 0 * M], 1)
    b = (more @ randn(2, 5, 1, dtype=dtype))[..., 0]
    torch.testing.assert_close(ts.AffineSet(more, b).project(x), ts.AffineSet(M, b[:, :2]).project(x))
    torch.testing.assert_close(ts.Subspace(more.mT).project(x) + ts.AffineSet(M).project(x), x)


def test_lists_and_arrays_are_taken_as_data():
    x = torch.zeros(1, 2, dtype=torch.float64)
    assert ts.Point([0.1, 0.2]).project(x).tolist() == ts.Box(np.array([0.2, 0.1])[::-1]).project(x).tolist()
    assert ts.Affine([[0, 1], [-1, 0]], [1, 2])(x + 1).tolist() == [[2, 1]]


X = torch.ones(2, 3)


@pytest.mark.parametrize(
    ("call", "error", "match"),
    [
        (lambda: ts.Box(1, 0), ValueError, "empty"),
        (lambda: ts.Box(torch.nan, 0), ValueError, "NaN"),
        (lambda: ts.Box(torch.zeros(2), torch.ones(3)), ValueError, "shapes"),
        (lambda: ts.Box(torch.zeros(4), 1).project(X), ValueError, r"low has shape \(4,\)"),
        (lambda: ts.Box(torch.zeros(3, device="meta"), 1).project(X), ValueError, "device"),
        (lambda: ts.Box(0, 1).project(X * 1j), TypeError, "real inputs only"),
        (lambda: ts.Entropy().resolvent(X * 1j, 1.0), TypeError, "real inputs only"),
        (lambda: ts.Point(X * 1j).project(X), TypeError, "complex input"),
        (lambda: ts.L1("big"), TypeError, "real number or tensor"),
        (lambda: ts.L1().resolvent(X.long(), 1.0), TypeError, "floating-point"),
        (lambda: ts.L1().prepare([X, X]), TypeError, "Product"),
        (lambda: ts.L1()(X), NotImplementedError, "resolvent"),
        (lambda: ts.GroupL2(1, dim=0).prepare(X), ValueError, "batch"),
        (lambda: ts.GroupL2(1, dim=3).prepare(X), ValueError, "dim=3"),
        (lambda: ts.GroupL2(X).prepare(X), ValueError, "one weight"),
        (lambda: ts.Simplex().project(X[0]), ValueError, r"x\[None\]"),
        (lambda: ts.Nuclear().prepare(X), ValueError, "m, n"),
        (lambda: ts.SemidefiniteCone().project(X[None]), ValueError, "n, n"),
        (lambda: ts.HalfSpace(0 * X).project(X), ValueError, "not be zero"),
        (lambda: ts.HalfSpace(X, X).project(X), ValueError, "offset"),
        (lambda: ts.AffineSet(X, torch.tensor([0.0, 1])).project(X), ValueError, "no solution"),
        (lambda: ts.Subspace(X).project(X), ValueError, r"\(batch, \.\.\., 2\)"),
        (lambda: ts.Affine(torch.eye(2))(X), ValueError, r"\(batch, \.\.\., 2\)"),
        (lambda: ts.Hinge(torch.tensor([0, 1])), ValueError, "−1 or 1"),
        (lambda: ts.Logistic(nn.Parameter(X)), TypeError, "cannot be learned"),
        (lambda: ts.Poisson(-X), ValueError, "at least 0"),
        (lambda: ts.Poisson(X * torch.nan), ValueError, "NaN"),
        (lambda: ts.Distance(ts.L1()), TypeError, "ConvexSet"),
    ],
)
def test_refuses_bad_input(call, error, match):
    with pytest.raises(error, match=match):
        call()


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-12), (torch.float32, 1e-5)])
def test_the_exponential_cone_splits_points_of_any_proportions(dtype, tol):
    """Moreau: the projection and the rest are orthogonal, and no ray of the cone makes an acute angle with the rest."""
    v = torch.randn(4000, 3) * 10 ** (12 * torch.rand(4000, 3) - 6) * (torch.rand(4000, 3) > 0.05)
    unit = v.double().norm(dim=1, keepdim=True).clamp_min(1e-30)
    p = ts.ExponentialCone().project(v.to(dtype)) / unit
    rest, rho = v / unit - p, torch.linspace(-5, 5, 500, dtype=torch.float64).sinh()
    rays = torch.stack([rho, 0 * rho + 1, rho.exp()])
    normals = torch.stack([0 * rho + 1, 1 - rho, -(-rho).exp()])
    assert (p * rest).sum(1).abs().max() < tol
    assert (rest @ (rays / rays.norm(dim=0))).max() < tol and (p @ (normals / normals.norm(dim=0))).max() < tol


@pytest.mark.parametrize(
    ("groups", "message"), [([[0, 1], [1]], "overlap"), ([[0], []], "not empty"), ([[0, 3]], "index 3"), ([0], "list")]
)
def test_bad_groups_are_named(groups, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ts.GroupL2(groups=groups).resolvent(torch.ones(1, 3), 1.0)
