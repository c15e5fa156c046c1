"""The warped resolvent scheme reproduces the methods that the paper derives from it, and makes new ones."""

import pytest
import torch
from torch.testing import assert_close

import torchsplit as ts
from tests.iterations.problems import HIGH, LOW, box, data, minimiser, variational_solution

pytestmark = pytest.mark.filterwarnings("error::torchsplit.ConvergenceWarning")


def iterates(method):
    return ts.Unrolled(method, 5).iterates(data().zeros() + 1)


def test_the_kernel_of_the_proximal_point_algorithm():
    steps = {"A": data().fit(), "step": 0.8, "relaxation": 1.3}
    assert_close(iterates(ts.WarpedResolvent(**steps)), iterates(ts.ProximalPoint(**steps)))


def test_the_kernel_of_forward_backward():
    d, gamma, lam = data(), 0.4, 1.2
    terms = {"A": d.l1(), "C": d.fit(), "step": gamma}
    mu = lam * (1 - gamma * torch.linalg.matrix_norm(d.H, 2) ** 2 / 4)  # As in the proof of Theorem 8.1.
    assert_close(
        iterates(ts.WarpedResolvent(**terms, relaxation=lam)), iterates(ts.ForwardBackward(**terms, relaxation=mu))
    )


def test_the_kernel_of_tseng():
    d, gamma = data(), 0.2
    terms, x = {"A": box(), "Q": d.skewed(), "step": gamma}, d.zeros() + 1
    for expected in iterates(ts.Tseng(**terms, relaxation=1.0)):
        w = (x - gamma * d.skewed_gradient(x)).clamp(LOW, HIGH)
        t = (x - w) / gamma - d.skewed_gradient(x) + d.skewed_gradient(w)
        lam = gamma * t.square().sum(1) / ((x - w) * t).sum(1)  # As in the proof of Theorem 7.1.
        x = ts.WarpedResolvent(**terms, relaxation=lam)(x)
        assert_close(x, expected)


def test_a_nonlinear_kernel_alone_gives_a_convergent_differentiable_method():
    d = data()
    d.y.requires_grad_()
    K = ts.CustomForward(lambda x: x + x.tanh() / 4, lipschitz=1.25, strong_monotonicity=1.0, is_subdifferential=True)
    x, plain = (
        ts.solve(m, d.zeros(), tol=1e-6, A=box(), Q=d.skewed()).x for m in (ts.WarpedResolvent(K=K), ts.Tseng())
    )
    assert_close(x, variational_solution()[0], atol=1e-4, rtol=0)
    assert_close(*[torch.autograd.grad(t.sum(), d.y) for t in (x, plain)], atol=1e-4, rtol=0)


@torch.no_grad()
def test_a_triangular_kernel_with_its_solver_gives_a_gauss_seidel_method():
    d = data()
    M = d.H.T @ d.H
    K = ts.Affine(2 * torch.eye(5, dtype=M.dtype) - M.triu(1))

    def forward_substitution(u, gamma, A, K):
        return torch.linalg.solve_triangular(K.M + gamma * M, (u + gamma * d.y @ d.H).T, upper=False).T

    method = ts.WarpedResolvent(A=d.fit(), K=K, solver=forward_substitution, step=1.0)
    assert_close(ts.solve(method, d.zeros(), tol=1e-8).x, minimiser()[0], atol=1e-5, rtol=0)
    assert ts.certify(method, d.zeros()).status == "declared"


@torch.no_grad()
def test_it_runs_on_a_list_of_tensors():
    method = ts.WarpedResolvent(
        A=[ts.Simplex(), ts.Simplex()], Q=ts.Skew(ts.Matrix(torch.diag(torch.tensor([1.0, 3.0]))))
    )
    assert_close(ts.solve(method, [torch.zeros(1, 2)] * 2).x, [torch.tensor([[0.75, 0.25]])] * 2)
