import pytest
import torch

import torchsplit as ts
from torchsplit.imaging.restorers.objective import Objective
from torchsplit.networks.engine.shortcuts import quasi_newton
from torchsplit.spaces import norm


def quadratic(H, y, gain=50.0):
    """An objective with a linear prior, and its zero from a dense solve."""
    size = 12
    differences = torch.eye(size, dtype=y.dtype).diff(dim=0)
    prior = ts.LeastSquares(ts.Matrix(differences), y.new_zeros(1, size - 1))
    dense = H(torch.eye(size, dtype=y.dtype))
    zero = torch.linalg.solve(dense @ dense.T + gain * differences.T @ differences, (y @ dense.T).T).T
    return Objective(ts.LeastSquares(H, y), prior, y.new_full((len(y),), gain)), zero


@pytest.mark.parametrize("H", [ts.Identity(), ts.Matrix(torch.eye(12, dtype=torch.float64)[::2])])
def test_the_quasi_newton_method_reaches_the_dense_solution(H):
    x0 = torch.randn(3, 12, dtype=torch.float64)
    C, zero = quadratic(H, H(x0))
    torch.testing.assert_close(quasi_newton(C, x0, 1000, reduction=1e-10), zero, atol=1e-6, rtol=0)


def test_the_quasi_newton_method_cut_short_never_raises_the_residual():
    y = torch.randn(3, 12, dtype=torch.float64)
    C, _ = quadratic(ts.Identity(), y)
    residuals = torch.stack([norm(C(quasi_newton(C, y, count))) for count in range(40)])
    torch.testing.assert_close(residuals[0], norm(C(y)))
    assert (residuals.diff(dim=0) <= 0).all()
    assert (residuals[-1] < residuals[0] / 5).all()


def test_each_sample_rolls_as_it_would_alone():
    y = torch.randn(2, 12, dtype=torch.float64) + torch.tensor([[0.0], [100.0]])
    alone = [quasi_newton(quadratic(ts.Identity(), row)[0], row, 400, reduction=1e-4) for row in y.split(1)]
    torch.testing.assert_close(quasi_newton(quadratic(ts.Identity(), y)[0], y, 400, reduction=1e-4), torch.cat(alone))
