import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchsplit as ts
from torchsplit.operators.base import cocoercivity_of

ROTATION = torch.tensor([[0.0, 1], [-1, 0]], dtype=torch.float64)


def monotone(*shape, seed=0):
    R, K = torch.randn(2, *shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    return R @ R.mT + 0.1 * torch.eye(shape[-1]) + K - K.mT


@given(st.integers(1, 6), st.integers(0, 99), st.integers(-8, 8))
def test_constants_are_safe_and_sharp(n, seed, exponent):
    M = 10.0**exponent * monotone(n, n, seed=seed)
    A, S = ts.Affine(M), (M + M.T) / 2
    alpha = scipy.linalg.eigh(S, M.T @ M, eigvals_only=True)[0]
    assert float(A.cocoercivity) == pytest.approx(alpha, rel=1e-8, abs=0)
    assert 1 - 1e-9 < A.strong_monotonicity / torch.linalg.eigvalsh(S)[0] <= 1
    assert 1 <= A.lipschitz / torch.linalg.matrix_norm(M, 2) < 1 + 1e-9


@pytest.mark.parametrize("M", [ROTATION, torch.block_diag(torch.eye(1), 1e-3 * ROTATION).float()])
def test_a_skew_part_outside_the_range_of_the_symmetric_one_is_only_lipschitz(M):
    A = ts.Affine(M)
    assert cocoercivity_of(A) is None and A.strong_monotonicity is None and not A.is_subdifferential
    assert float(A.lipschitz) == pytest.approx(1, rel=1e-5) and not A.inverse().has_forward


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_singular_matrix_can_be_cocoercive(dtype):
    P = torch.linalg.qr(torch.randn(30, 2, dtype=dtype)).Q
    symmetric, turning = ts.Affine(4 * P @ P.T), ts.Affine(P @ (torch.eye(2) + ROTATION).to(dtype) @ P.T)
    assert float(symmetric.cocoercivity) == pytest.approx(0.25, rel=1e-4) and symmetric.is_subdifferential
    assert float(turning.cocoercivity) == pytest.approx(0.5, rel=1e-4) and not turning.is_subdifferential
    assert symmetric.strong_monotonicity is None
    assert ts.Affine(torch.zeros(2, 2, dtype=dtype)).cocoercivity == torch.inf


def test_constants_have_right_gradients_and_finite_ones_at_repeated_eigenvalues():
    def constants(M):
        A = ts.Affine(M)
        return A.cocoercivity + A.lipschitz + A.strong_monotonicity

    assert torch.autograd.gradcheck(constants, monotone(3, 3).requires_grad_())
    M = torch.eye(3, requires_grad=True)
    assert torch.autograd.grad(constants(M), M)[0].isfinite().all()


def test_one_matrix_for_each_sample():
    M, x, gamma = monotone(3, 4, 4), torch.randn(3, 2, 4).double(), torch.tensor([0.1, 1, 5]).double()
    A = ts.Affine(M, x[:, :1])
    for k in range(3):
        alone = ts.Affine(M[k], x[k, 0])
        torch.testing.assert_close(A.resolvent(x, gamma)[k], alone.resolvent(x[k : k + 1], gamma[k])[0])
        torch.testing.assert_close(A.cocoercivity[k], alone.cocoercivity)


@pytest.mark.parametrize("hold", [nn.Parameter, torch.clone])
def test_a_changed_matrix_is_checked_again(hold):
    A, x = ts.Affine(hold(torch.eye(2))), torch.ones(1, 2)
    with torch.no_grad():
        A.M.data.mul_(3)
        assert float(A.prepare(x).lipschitz) == pytest.approx(3, rel=1e-5)
        A.M.data[0, 0] = -0.01
    with pytest.raises(ValueError, match="not monotone"):
        A.prepare(x)


@pytest.mark.parametrize(
    ("M", "match"),
    [
        (torch.tensor([[1.0, 3], [0, 1]]), "not monotone.*-0.5"),
        (torch.diag(torch.tensor([1.0, -1e-4])), "not monotone"),
        (torch.ones(2, 3), "shape"),
        (torch.full((2, 2), torch.nan), "NaN"),
    ],
)
def test_refuses_an_unfit_matrix(M, match):
    with pytest.raises(ValueError, match=match):
        ts.Affine(M)


def test_the_constants_follow_a_matrix_that_was_rounded_on_the_way():
    A = ts.Quadratic(torch.tensor([[1.0006]])).half().float()
    assert A.lipschitz >= A.M.item() > 1.0009
