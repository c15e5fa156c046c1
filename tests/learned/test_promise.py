"""No weights and no inputs give a learned reflector a gain above 1."""

import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchsplit as ts
from tests.learned.table import LEARNED, cnn, shaken
from torchsplit.learned import FirmCNN, FirmMLP, MonotoneMLP
from torchsplit.spaces import norm


def reflector(A, x):
    """``2J − Id``. For an explicit operator it is ``Id − 2αA``, which is nonexpansive just when A is α-cocoercive."""
    A = A.prepare(x)
    if isinstance(A, ts.Composite):
        return x - 2 * A.cocoercivity * A(x)
    return 2 * A.resolvent(x, 1.0) - x


def attack(module, shape, reflect=reflector, steps=40):
    """The largest gain that ascent on the weights and on both points of several pairs meets."""
    module = module.double().eval()
    x = torch.randn(4, *shape, dtype=torch.float64, requires_grad=True)
    d = (0.1 * torch.randn_like(x)).requires_grad_()
    groups = [{"params": [x, *module.parameters()]}, {"params": [d], "lr": 0.03}]
    optimizer = torch.optim.Adam(groups, 0.1, betas=(0.7, 0.9), maximize=True)
    largest = 0.0
    for _ in range(steps):
        first, second = reflect(module, torch.cat([x, x + d])).chunk(2)
        gains = norm(second - first) / norm(d)
        assert gains.isfinite().all()
        largest = max(largest, gains.max().item())
        optimizer.zero_grad()
        gains.log().sum().backward()
        optimizer.step()
    return largest


class Guided(nn.Module):
    def __init__(self):
        super().__init__()
        self.prior = ts.learned.GuidedRidge(1, filters=4, kernel_size=3)
        self.logits = nn.Parameter(torch.randn(1, 4, 5, 6))

    def prepare(self, x):
        return self.prior(self.logits).prepare(x)


RIDGES = {
    "ridge": (lambda: ts.learned.Ridge(1, filters=4, kernel_size=3), (1, 5, 6)),
    "ridge-spline": (lambda: ts.learned.Ridge(1, filters=4, kernel_size=3, B=ts.learned.Spline(4)), (1, 5, 6)),
    "guided-ridge": (Guided, (1, 5, 6)),
}


@pytest.mark.parametrize("name", LEARNED | RIDGES)
def test_ascent_cannot_push_the_gain_above_one(name):
    build, shape = (LEARNED | RIDGES)[name]
    # The lower limit shows that the search presses on the bound. Strong monotonicity keeps one gain further off.
    assert 0.9 < attack(shaken(build(), 0.1), shape, steps=15 if name == "monotone-mlp" else 40) <= 1 + 1e-9


@pytest.mark.parametrize("wrap", [lambda layer: layer, nn.utils.parametrizations.spectral_norm])
def test_the_same_search_catches_a_cnn_even_with_spectral_normalisation(wrap):
    N = nn.Sequential(wrap(nn.Conv2d(1, 4, 3, padding=1)), nn.ReLU(), wrap(nn.Conv2d(4, 1, 3, padding=1)))
    assert attack(N, (1, 4, 5), lambda N, x: N(x)) > 1.5


def jacobian_norm(A, x):
    """At one sample, from one backward pass through as many copies as it has entries."""
    n = x.numel()
    copies = x.expand(n, *x.shape).clone().requires_grad_()
    (rows,) = torch.autograd.grad(reflector(A, copies).flatten(1).diagonal().sum(), copies)
    return float(torch.linalg.matrix_norm(rows.flatten(1).double(), 2))


@pytest.mark.parametrize("size", [0, 1e-30, 3, 1e4, 1e30])
@pytest.mark.parametrize("name", [name for name in LEARNED if name != "monotone-mlp"])
def test_extreme_weights_in_single_precision(name, size):
    build, shape = LEARNED[name]
    A, x = build(), torch.randn(shape)
    for parameter in A.parameters():
        nn.init.normal_(parameter).data.mul_(size)
    assert jacobian_norm(A, x) <= 1 + 2e-6
    gradients = torch.autograd.grad(A.resolvent(x[None], 1.0).sum(), list(A.parameters()))
    assert all(g.isfinite().all() for g in gradients)


@pytest.mark.parametrize("size", [0, 1e-30, 3, 1e4])
def test_a_monotone_network_keeps_its_constants_at_extreme_weights(size):
    Q = MonotoneMLP(5, strong_monotonicity=0.1)
    for parameter in Q.parameters():
        nn.init.normal_(parameter).data.mul_(size)
    Q.root.data[1:] = Q.weight.data[:] = 0  # Without slack in the symmetric part, rounding would show.
    J = torch.autograd.functional.jacobian(Q, torch.randn(1, 5)).squeeze().double()
    assert torch.linalg.eigvalsh(J + J.T)[0] / 2 >= 0.1
    assert torch.linalg.matrix_norm(J, 2) <= Q.lipschitz


@given(
    st.integers(1, 7),
    st.integers(1, 7),
    st.sampled_from([1, 3, 5]),
    st.sampled_from(["symmetric", "circular"]),
    st.booleans(),
)
def test_every_size_and_boundary_is_an_isometry_before_the_bends(height, width, kernel_size, boundary, flip):
    A = shaken(cnn(kernel_size=kernel_size, boundary=boundary))
    for bends in (A.bends, A.last_bend):
        bends.inner.data.fill_(-torch.pi / 4 if flip else torch.pi / 4)
        bends.outer.data.fill_(torch.pi / 4)
    x = torch.randn(1, height, width)
    assert jacobian_norm(A, x) <= 1
    W = A.prepare(x[None])._weights[0][0][0]
    torch.testing.assert_close(W.adjoint(W(x[None]))[0], x)


def test_the_margin_covers_rounding_where_the_network_is_an_isometry():
    A = FirmMLP(48, width=48, depth=12)
    A.bends.inner.data = A.bends.outer.data = torch.pi / 4 * torch.randn(12, 48).sign()
    assert 0.9999 < jacobian_norm(A, torch.randn(48)) <= 1


@pytest.mark.parametrize("build", [lambda: FirmCNN(1), lambda: FirmCNN(3, kernel_size=3)])
def test_a_fresh_or_loaded_network_is_firm_at_once(build):
    A = build().eval()
    x = torch.rand(A.channels, 4, 4)
    assert jacobian_norm(A, x) <= 1
    source = shaken(copy.deepcopy(A), 5.0)
    A.load_state_dict(source.state_dict())
    assert torch.equal(A.resolvent(x[None], 1.0), source.resolvent(x[None], 1.0))
    assert jacobian_norm(A, x) <= 1


@pytest.mark.parametrize("name", LEARNED)
def test_autocast_changes_nothing(name):
    build, shape = LEARNED[name]
    A, x = shaken(build()), torch.randn(2, *shape)
    with torch.autocast("cpu", torch.bfloat16):
        y = A.resolvent(x, 1.0)
    assert torch.equal(y, A.resolvent(x, 1.0))
    assert all(g.any() for g in torch.autograd.grad(y.square().sum(), list(A.parameters())))


@given(seed=st.integers(0, 999), size=st.sampled_from([1e-6, 1.0, 1e6]), signed=st.booleans())
def test_a_graph_operator_keeps_its_constants_for_any_weights_and_graph(seed, size, signed):
    torch.manual_seed(seed)
    edges = (torch.rand(6, 6) - 0.5 * signed) * (torch.rand(6, 6) < 0.4) * 10 ** (4 * torch.rand(6, 6))
    W = shaken(ts.learned.MonotoneGraph(torch.eye(2), 3, strong_monotonicity=0.1), size)
    with torch.no_grad():  # The case in which the bound is tight.
        W.root.zero_(), W.receive.copy_(W.send + seed % 2 * W.receive)
    W = W.on(edges.to_sparse())
    J = W(torch.eye(18).view(18, 6, 3)).detach().view(18, 18).double()
    norm = torch.linalg.matrix_norm(J, 2)
    assert torch.linalg.eigvalsh(J + J.T)[0] / 2 >= 0.1 - 1e-7 * norm and norm <= W.lipschitz <= 2.001 * norm
    assert torch.equal(J.view(6, 3, 6, 3).any(3).any(1).T | torch.eye(6).bool(), (edges != 0) | torch.eye(6).bool())
