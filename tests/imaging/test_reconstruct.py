from functools import cache, partial

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchsplit as ts
from torchsplit.imaging.restorers import counts, readings
from torchsplit.imaging.restorers.automatic import reconstruct, reconstruct_with_interval

from .test_restorers import TINY

H = ts.Blur(ts.imaging.gaussian_kernel(5, 1.0), "reflect")
shipped = cache(ts.load)


@cache
def picture():
    clean = ts.imaging.read_image(ts.imaging.sample_paths()["camera"]).pixels[None]
    clean = torch.nn.functional.avg_pool2d(clean[..., 32:288, 128:384], 8)
    return clean / clean.mean()


def test_a_background_joins_the_mean_of_the_poisson_likelihood():
    x, y, background = torch.randn(2, 5).double(), 1 + torch.rand(2, 5).double(), 3 * torch.rand(5).double()
    z = ts.Poisson(y, weight=0.7, background=background).resolvent(x, 2.0)
    torch.testing.assert_close(z + 1.4 * (1 - y / (z + background)), x)
    assert (z + background > 0).all()
    with pytest.raises(ValueError, match="background"):
        ts.Poisson(y, background=-1.0)


def test_the_last_stage_is_the_minimiser_of_the_true_likelihood():
    blur, y = ts.Blur(torch.ones(2, 2).double() / 4), torch.poisson(6 * torch.rand(1, 1, 3, 3).double() ** 3)
    data, x, weight = (
        counts._Counts(y, blur, 0 * y + 0.5),
        torch.ones(1, 1, 4, 4).double(),
        torch.tensor([3.0]).double(),
    )
    with torch.no_grad():
        prior = TINY["adaptive"]().double().prior_for(x, 0.1)
        A, P = (f(torch.eye(16).double().view(16, 1, 4, 4)).flatten(1).T.numpy() for f in (blur, prior))
        found = data.solved(data.descend(x, weight, prior, x, counts.NEWTON_STEPS), weight, prior)
    z = cp.Variable(16, nonneg=True)
    misfit = cp.sum(A @ z) - y.flatten().numpy() @ cp.log(A @ z + 0.5)
    cp.Problem(cp.Minimize(3 * misfit + cp.quad_form(z, cp.psd_wrap(P)) / 2)).solve()
    np.testing.assert_allclose(found.flatten(), z.value, atol=0.02)


@pytest.mark.parametrize(("photons", "background"), [(2, 0.0), (20, 10.0), (1000, 0.0)])
@pytest.mark.filterwarnings("error")
def test_counts_keep_their_flux_and_beat_the_best_iterate_of_richardson_lucy(photons, background):
    clean = photons * picture()
    y = torch.poisson(H(clean) + background)
    x = reconstruct(y, H, noise="poisson", background=background, model=shipped("adaptive-gray"))
    assert x.min() >= 0 and float(H(x).sum()) == pytest.approx(float((y - background).sum()), rel=1e-4)
    z = torch.full_like(y, photons)
    for _ in range(40):
        z = z * H.adjoint(y / (H(z) + background)) / H.adjoint(torch.ones_like(y))
        assert (x - clean).norm() < (z - clean).norm()


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_offsets_and_the_operators_scale_do_not_matter(unit):
    run, y = partial(reconstruct, model=TINY["adaptive"]()), torch.poisson(H(9 * picture())).double()
    x = run(y, H, "poisson")
    for found in (run(unit * y, H), run(unit * (y + 100), H, gain=unit, offset=100 * unit), run(y, H / unit, gain=1)):
        torch.testing.assert_close(found / unit, x, atol=0.05, rtol=0)
    found = run(unit * (y + 1000), H, "gaussian") / unit - 1000
    torch.testing.assert_close(found, run(y, H, "gaussian"), atol=0.05, rtol=0)


def test_samples_and_channels_are_taken_on_their_own_with_their_own_noise():
    run, blurred = partial(reconstruct, model=TINY["fast"]()), H(9 * picture())
    y = torch.cat([torch.poisson(blurred), blurred + torch.randn_like(blurred)])
    alone = torch.cat([run(y[:1], H, "poisson"), run(y[1:], H, "gaussian")])
    torch.testing.assert_close(run(y, H), alone, atol=0.05, rtol=0)
    torch.testing.assert_close(run(y[:, 0].numpy(), H), alone[:, 0], atol=0.05, rtol=0)


@pytest.mark.parametrize("photons", [0.5, 30, 1000])
def test_the_value_of_a_photon_is_found(photons):
    y = torch.poisson(photons * torch.linspace(0.2, 2, 64).expand(1, 64, 64))
    known = torch.ones_like(y).bool()
    assert readings.photon_value(0.37 * y, known) == pytest.approx(0.37, rel=1e-4)
    assert readings.photon_value((17.3 * y).round(), known) == pytest.approx(17.3, rel=0.15)


def test_error_bars_for_a_volume_of_counts_can_be_calibrated():
    model, blur = TINY["adaptive"](), ts.Blur(torch.ones(2, 2, 2) / 8, "reflect", ndim=3)
    target = 30 * torch.rand(20, 1, 1, 1, 1).expand(-1, 1, 3, 4, 4)
    y = torch.poisson(target)
    model.calibrate([{"y": y, "operator": blur, "noise": "poisson", "spacing": (2, 1, 1), "target": target}], 0.8)
    x, low, high = reconstruct_with_interval(y, blur, gain=1.0, coverage=0.8, spacing=(2, 1, 1), model=model)
    assert 0.78 < ((low <= target) & (target <= high)).float().mean() < 0.92
    assert ((low >= 0) & (low <= x) & (x <= high)).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noise": "shot"}, "noise must be"),
        ({"y": -torch.ones(1, 1, 8, 8)}, "cannot be negative"),
        ({"y": torch.full((1, 1, 8, 8), torch.nan)}, "NaN"),
        ({"y": torch.ones(8)}, "into images"),
        ({"y": torch.ones(6, 8, 8), "operator": ts.Blur(torch.ones(3, 3, 3)), "spacing": (1, 1, 1)}, "ndim=3"),
        ({"sigma": 0.1}, "sigma is for"),
        ({"gain": 0}, "positive"),
        ({"background": -1.0}, "at least 0"),
        ({"background": torch.ones(3, 3)}, "does not fit"),
        ({"operator": -H}, "light into light"),
        ({"operator": 0 * H}, "measures nothing"),
        ({"model": TINY["firm"]()}, "fast or an adaptive"),
        ({"y": torch.ones(1, 2, 8, 8), "operator": ts.Convolution(torch.ones(2, 2, 1, 1))}, "mixes"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        reconstruct(
            **{"y": torch.ones(1, 1, 8, 8), "operator": H, "noise": "poisson", "model": TINY["fast"]()} | change
        )
