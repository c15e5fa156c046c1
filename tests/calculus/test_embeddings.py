import cvxpy as cp
import pytest
import torch
from torch.testing import assert_close

import torchsplit as ts
from tests.calculus.table import TALL, WIDE, M, N, resolvent
from torchsplit.spaces import Blocks

Y = torch.tensor([[2.0, -1.0, 0.3, 0.8]], dtype=torch.float64)
ZERO = torch.zeros_like(Y)


def minimiser(penalty):
    x = cp.Variable(N)
    cp.Problem(cp.Minimize(cp.sum_squares(x - Y[0].numpy()) / 2 + penalty(x)), [x >= 0]).solve()
    return torch.tensor(x.value)[None]


def test_douglas_rachford_takes_four_terms_in_the_product_space():
    E = ts.ProductEmbedding([ts.LeastSquares(ts.Identity(), Y), ts.L1(0.2), ts.L2(0.5), ts.Box(0)])
    z = ts.solve(ts.DouglasRachford(A=E.A, B=E.B), E.lift(ZERO), tol=1e-9).x
    assert_close(E.primal(z), minimiser(lambda x: 0.2 * cp.norm1(x) + 0.5 * cp.norm2(x)), rtol=0, atol=1e-4)


@pytest.mark.parametrize("embedding", [ts.KuhnTuckerEmbedding, ts.SaddleEmbedding])
def test_tseng_takes_several_composite_terms(embedding):
    A = ts.LeastSquares(ts.Identity(), Y)
    E = embedding(A, B=[ts.L1(0.4), ts.Box(0)], L=[ts.Matrix(WIDE), ts.Identity()])
    z = ts.solve(ts.Tseng(A=E.A, Q=E.Q), E.lift(ZERO), tol=1e-8, max_iter=5000).x
    x, (u, v) = E.primal(z), E.dual(z)
    assert_close(x, minimiser(lambda x: 0.4 * cp.norm1(WIDE.numpy() @ x)), rtol=0, atol=1e-4)
    assert_close(x - Y + u @ WIDE + v, ZERO, rtol=0, atol=1e-6)


SKEW = torch.cat([torch.cat([torch.zeros(N, N), TALL.T], 1), torch.cat([-TALL, torch.zeros(6, 6)], 1)])


@pytest.mark.parametrize("gamma", [0.01, 1.0, 6.0])
@pytest.mark.parametrize(
    "build",
    [
        lambda: ts.Skew(ts.Matrix(TALL)),
        lambda: ts.Skew(ts.Matrix(TALL / 2) + ts.Matrix(TALL / 2)),
        lambda: ts.Saddle(lambda x, y: (x @ TALL.T * y).sum(1), lipschitz=0.9, tolerance=1e-10),
    ],
    ids=["closed-form", "iterated", "saddle"],
)
def test_the_operator_of_a_bilinear_game(build, gamma):
    S, flat = build(), torch.randn(2, N + 6, dtype=torch.float64, requires_grad=True)
    z, step = Blocks(flat.split([N, 6], 1)), torch.tensor(min(gamma, 1) if isinstance(S, ts.Saddle) else gamma).double()
    with torch.inference_mode():
        assert_close(torch.cat(S(z), 1), flat @ SKEW.T)
    J = resolvent(SKEW, step)
    for p in (S.resolvent(z, step), S.prepare(z).factor(step).resolvent(z, step)):
        assert_close(torch.cat(p, 1), flat @ J.T, rtol=0, atol=1e-9)
        assert_close(torch.autograd.grad(torch.cat(p, 1).sum(), flat, retain_graph=True)[0][0], J.sum(0))


@pytest.mark.parametrize("K", [M, M + M.T])
def test_a_warped_resolvent_solves_its_inclusion(K):
    x, Q = 2 * torch.randn(5, N, dtype=torch.float64), ts.Affine(M.T)
    p = ts.KernelResolvent(ts.L1(0.8), Q, kernel=ts.Affine(K))(x, 0.6)
    subgradient = ((x - p) @ K.T - 0.6 * Q(x)) / 0.6
    assert_close(torch.nn.functional.softshrink(p + subgradient, 0.8), p)


def test_the_warped_resolvent_of_the_kuhn_tucker_operator_splits():
    E = ts.KuhnTuckerEmbedding(ts.Box(0), B=ts.L1(0.5), L=ts.Matrix(WIDE))
    x, y = torch.randn(2, N).double(), torch.randn(2, 3).double()
    assert_close(ts.KernelResolvent(E.A, E.Q)([x, y]), [(x - y @ WIDE).relu(), (x @ WIDE.T + y).clamp(-0.5, 0.5)])


@pytest.mark.parametrize(
    ("A", "constraints"),
    [
        (None, lambda p: []),
        (ts.Simplex(2.0), lambda p: [cp.sum(p) == 2]),
        (ts.Box(0.2, 0.9), lambda p: [p >= 0.2, p <= 0.9]),
    ],
)
def test_the_entropic_resolvent_is_a_mirror_step(A, constraints):
    x, Q, p = torch.rand(1, N, dtype=torch.float64), ts.LeastSquares(ts.Identity(), Y), cp.Variable(N)
    objective = cp.sum(cp.kl_div(p, x[0].numpy())) + 0.7 * Q(x)[0].numpy() @ p
    cp.Problem(cp.Minimize(objective), constraints(p)).solve()
    step = ts.EntropicResolvent(A, Q)
    assert_close(step(x, 0.7)[0], torch.tensor(p.value), rtol=0, atol=5e-4)
    x[0, 0] = 0
    assert torch.autograd.grad(step(x.requires_grad_(), 0.7).square().sum(), x)[0].isfinite().all()
