import pytest
import torch

import torchsplit as ts
from torchsplit.imaging import ScanRestorer
from torchsplit.imaging.restorers import planes
from torchsplit.spaces import inner

from .test_restorers import GUIDE, TINY, scrambled


@torch.no_grad()
def test_the_prior_is_the_weighted_sum_of_those_of_the_planes_however_it_is_stored(monkeypatch):
    model, (guide, x) = scrambled(TINY["adaptive"](), 0.3), torch.rand(2, 2, 1, 8, 9, 10)
    sigma, shares = torch.tensor([0.05, 0.15]), torch.tensor([4.0, 1, 1]) / 6
    expected = torch.zeros_like(x)
    for n in range(2):
        for axis, share in enumerate(shares * shares.norm(), 1):
            prior = model.prior_for(guide[n].movedim(axis, 0), sigma[n])
            expected[n] += share * prior(x[n].movedim(axis, 0)).movedim(0, axis)
    torch.testing.assert_close(model.prior_for(guide, sigma, spacing=(1, 0.5, 0.5))(x), expected)
    for name, value in {"SLAB": 200, "STENCILS": 20_000, "LARGE": 0}.items():
        monkeypatch.setattr(planes, name, value)
    torch.testing.assert_close(model.prior_for(guide, sigma, spacing=(2e6, 1e6, 1e6))(x), expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize("kind", ["fast", "adaptive"])
@torch.no_grad()
def test_one_plane_is_an_image_and_a_volume_keeps_the_guarantee(kind):
    model, y = scrambled(TINY[kind](), 2.0).double(), torch.rand(1, 1, 3, 4, 5).double()
    torch.testing.assert_close(model(y[:, :, :1], 0.1)[:, :, 0], model(y[:, :, 0], 0.1), atol=1e-4, rtol=0)
    ys = torch.cat([y, y + 0.05 * torch.randn(3, *y.shape[1:])])
    x = model.solve(ys, 0.1, guide=y.expand_as(ys), spacing=(3, 1, 1), tol=1e-10).x
    assert (inner(x[1:] - x[0], ys[1:] - y) >= inner(x[1:] - x[0], x[1:] - x[0]) - 1e-7).all()
    assert ts.certify(model, y, sigma=0.1).status == "proved"


@torch.no_grad()
def test_a_shipped_model_gains_on_plane_by_plane():
    radius = torch.stack(torch.meshgrid(*[torch.linspace(-1, 1, 16)] * 3, indexing="ij")).norm(dim=0)
    clean = (0.2 + 0.6 * torch.sigmoid(20 * (0.7 - radius)))[None, None]
    model, y = ts.load("fast-gray"), clean + 0.1 * torch.randn_like(clean)
    flat = model(y[0].transpose(0, 1), 0.1).transpose(0, 1)
    assert (model(y, 0.1) - clean).norm() < 0.93 * (flat - clean).norm()


@torch.no_grad()
def test_three_dimensional_k_space_is_reconstructed_with_its_noise_estimated():
    H = ts.imaging.MRI(torch.rand(6, 6) > 0.2, ts.imaging.coil_maps((4, 6, 6), 3), ndim=3)
    clean = torch.full((1, 1, 4, 6, 6), 1e-4j)
    x = ScanRestorer(stages=2, **GUIDE).eval()(H(clean), operator=H, spacing=(2, 1, 1))
    assert (x - clean).norm() < 0.1 * clean.norm()


@pytest.mark.parametrize(
    ("model", "shape", "spacing", "message"),
    [
        (TINY["fast"], (1, 1, 4, 4), (1, 1, 1), "spacing is for volumes"),
        (TINY["fast"], (1, 1, 4, 4, 4), (1, 1), "three positive"),
        (TINY["fast"], (1, 1, 4, 4, 4), (1, 0, 1), "three positive"),
        (lambda: TINY["fast"](3), (1, 3, 4, 4, 4), None, "adaptive-gray"),
        (TINY["firm"], (1, 1, 4, 4, 4), None, "adaptive-gray"),
    ],
)
def test_bad_input_is_named(model, shape, spacing, message):
    with pytest.raises(ValueError, match=message):
        model()(torch.rand(shape), 0.1, spacing=spacing)
