"""The published architectures learn, keep the data's units, and are certified."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchsplit as ts

IMAGING = ["ADMMNet", "LearnedPrimalDual", "MOL", "MoDL", "VarNet"]


def learn(net, loss, steps):
    optimiser, first = torch.optim.Adam([t for t in net.parameters() if t.requires_grad], 3e-3), loss().item()
    for _ in range(steps):
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()
    assert loss() < first


@pytest.mark.parametrize("name", IMAGING)
@pytest.mark.parametrize("kind", ["mri", "blur"])
def test_an_imaging_network_learns_in_any_units(name, kind):
    x = torch.rand(2, 1, 4, 4).repeat_interleave(4, 2).repeat_interleave(4, 3)
    H = ts.Blur(torch.ones(3, 3) / 3, "circular")
    if kind == "mri":
        x, H = x * 1j, ts.imaging.MRI(ts.imaging.cartesian_mask(16, 2))
    net, y = getattr(ts.zoo, name)(channels=1), H(x)
    learn(net, lambda: (net(y, operator=H) - x).abs().square().mean(), 4)
    assert_close(net(1e-7 * y, operator=H) * 1e7, net(y, operator=H), atol=5e-3, rtol=0)
    assert ts.certify(net, y, operator=H).status == "proved"


@pytest.mark.parametrize("name", IMAGING)
def test_an_imaging_network_learns_on_volumes(name):
    x, H = torch.rand(1, 1, 4, 5, 6) * 1j, ts.imaging.MRI(torch.rand(5, 6) < 0.6, ndim=3)
    net, y = getattr(ts.zoo, name)(ndim=3, **({} if name == "MOL" else {"depth": 2})), H(x)
    learn(net, lambda: (net(y, operator=H) - x).abs().square().mean(), 1)
    with pytest.raises(ValueError, match="ndim=3"):
        getattr(ts.zoo, name)()(y, operator=H)


@pytest.mark.parametrize("name", ["LearnedPrimalDual", "MoDL", "VarNet"])
def test_a_wild_cnn_of_the_users_still_converges_to_the_data(name):
    cnn = nn.Conv2d(2 if name == "LearnedPrimalDual" else 1, 1, 3, padding=1)
    nn.init.normal_(cnn.weight)
    H = ts.Mask(torch.rand(8, 8) < 0.5)
    y = H(torch.rand(1, 1, 8, 8)).double()
    assert_close(H(getattr(ts.zoo, name)(cnn=cnn)(y, operator=H, depth=150)), y, atol=1e-6, rtol=0)


def test_lista_learns_and_ends_at_the_lassos_solution():
    M, x = torch.randn(20, 30).double(), torch.randn(8, 30).double() * (torch.rand(8, 30) < 0.15)
    net, y = ts.zoo.LISTA(M, depth=4, weight=0.05), x @ M.T
    learn(net, lambda: (net(y) - x).square().sum(), 10)
    lasso = ts.ForwardBackward(ts.L1(0.05 * (y @ M).abs().amax(1)), ts.LeastSquares(ts.Matrix(M), y))
    with torch.no_grad():
        assert_close(net(y, depth=600), ts.solve(lasso, 0 * x, tol=1e-9).x, atol=1e-4, rtol=0)


def test_no_search_changes_a_mondeqs_class_within_its_radius():
    net, x = ts.zoo.MonDEQ(2, 8, classes=3, tol=1e-6), torch.randn(30, 2)
    learn(net, lambda: nn.functional.cross_entropy(net(x), (x > 0).sum(1)), 40)
    radius, logits = net.radius(x), net(x)
    assert radius.median() > 0.01
    for angle in torch.arange(16) * torch.pi / 8:
        moved = net(x + radius[:, None] * torch.stack([angle.cos(), angle.sin()]))
        assert moved.argmax(1).equal(logits.argmax(1))
        assert ((moved - logits).norm(dim=1) <= net.lipschitz() * radius + 1e-5).all()


@pytest.mark.parametrize("size", [1e-3, 1, 1e3])
def test_the_learned_linear_maps_keep_their_constants(size):
    maps = (
        ts.learned.MonotoneLinear(18, strong_monotonicity=0.3),
        ts.learned.MonotoneConvolution(2, strong_monotonicity=0.3),
    )
    for A, shape in zip(maps, [(18,), (2, 3, 3)], strict=True):
        for weight in A.double().parameters():
            nn.init.normal_(weight, std=size)
        M = A(torch.eye(18).double().view(18, *shape)).flatten(1)
        assert torch.linalg.eigvalsh(M + M.T)[0] >= 0.6 - 1e-7 and torch.linalg.matrix_norm(M, 2) <= A.lipschitz
    x = torch.randn(2, 18).double()
    assert_close(maps[0].resolvent(x + 2 * maps[0](x), 2.0), x)


LAYERS = {
    "ForwardBackward": lambda fit: (ts.ForwardBackward(A=ts.L1(0.1)), {"C": 2 * fit}),
    "by its resolvent": lambda fit: (ts.ForwardBackward(C=ts.Huber()), {"A": fit}),
    "DouglasRachford": lambda fit: (ts.DouglasRachford(A=ts.L1(0.1)), {"B": fit}),
    "DavisYin": lambda fit: (ts.DavisYin(A=ts.L1(0.1), C=ts.Huber()), {"B": fit}),
    "CondatVu": lambda fit: (ts.CondatVu(B=ts.L1(0.1), L=ts.Matrix(torch.eye(6).diff(dim=0))), {"C": fit}),
}


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("from_data", [False, True])
def test_no_jacobian_exceeds_a_finite_networks_gain(name, from_data):
    H = ts.Matrix(torch.randn(5, 6) * torch.logspace(-2, 0, 6))

    def call(function, y):
        layer, operators = LAYERS[name](ts.LeastSquares(H, y))
        return function(ts.Unrolled(layer, 6), H.adjoint(y) * from_data, **operators)

    bound = call(ts.certify, torch.randn(1, 5)).lipschitz
    jacobians = [
        torch.autograd.functional.jacobian(lambda y: call(nn.Module.__call__, y), size * torch.randn(1, 5))[0, :, 0]
        for size in (0.1, 1, 10, 100)
    ]
    assert bound / 200 < torch.linalg.matrix_norm(torch.stack(jacobians), 2).max() <= bound


def test_a_pretrained_prior_is_a_proved_operator():
    model, y = ts.load("firm-gray"), torch.rand(1, 1, 12, 12)
    prior = ts.learned.PlugAndPlay(model, sigma=0.1)
    with torch.no_grad():
        assert_close(prior.prepare(y).resolvent(y, 3.0), model(y, 0.1), atol=2e-3, rtol=0)
    fit = ts.LeastSquares(ts.Identity(), y)
    assert ts.certify(ts.Unrolled(ts.ForwardBackward(A=prior), 1), y, C=fit).status == "proved"
    guided = ts.ForwardBackward(C=ts.load("adaptive-gray").prior_for(y, 0.1))
    assert_close(ts.solve(guided, y, C=fit).x, ts.load("adaptive-gray")(y, 0.1), atol=2e-3, rtol=0)
