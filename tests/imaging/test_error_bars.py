import pytest
import torch

import torchsplit as ts
from torchsplit.imaging import AdaptiveRestorer, BlindRestorer, ScanRestorer
from torchsplit.imaging.restorers import posterior

from .test_restorers import GUIDE, TINY, scrambled

pytestmark = pytest.mark.filterwarnings("error")


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def pairs(count, operator=None):
    target = torch.rand(count, 1, 1, 1) + 0.2 * torch.rand(count, 1, 6, 1).expand(-1, -1, -1, 6)
    y = target if operator is None else operator(target)
    return {"y": y + 0.1 * torch.randn_like(y), "sigma": 0.1, "operator": operator, "target": target}


def real(t):
    return (torch.view_as_real(t) if t.is_complex() else t).flatten(1)


@pytest.mark.parametrize("case", ["denoise", "blur", "volume", "mri"])
@torch.no_grad()
def test_draws_have_the_covariance_of_the_dense_posterior(case):
    model = scrambled(ScanRestorer(stages=2, **GUIDE).eval() if case == "mri" else TINY["adaptive"](), 0.2)
    H = {"blur": ts.Blur(torch.ones(2, 2) / 4, "circular"), "mri": ts.imaging.MRI(torch.ones(3))}.get(case)
    x = torch.rand(1, 1, *[(3, 3), (2, 2, 2)][case == "volume"], dtype=torch.cfloat if case == "mri" else None)
    y = x if H is None else H(x)
    C = model.problem(y, 0.1, H)[2]["C"]
    basis = torch.eye(real(x).shape[1])
    basis = torch.view_as_complex(basis.view(-1, *x.shape, 2)) if x.is_complex() else basis.view(-1, *x.shape)
    hessian = torch.cat([real(C(e) - C(0 * e)) for e in basis])
    # At this temperature the data term is the likelihood of noise of level 0.1.
    weight = (C.summands[0] if case == "mri" else C.fit).weight
    expected = 0.01 * weight * hessian.inverse()
    count = 150 if case == "volume" else 500
    deviations = real(model.sample(y, 0.1, H, count, generator=seeded()) - model(y, 0.1, H))
    whitened = deviations @ torch.linalg.cholesky(expected.inverse())
    assert (whitened.T @ whitened / count - torch.eye(len(hessian))).abs().max() < 5 / count**0.5
    assert float(whitened.square().mean()) == pytest.approx(1, abs=0.1)


@torch.no_grad()
def test_draws_follow_the_generator_and_each_samples_operator_whatever_the_groups(monkeypatch):
    model = TINY["fast"]()
    H = ts.Mask(torch.stack([torch.ones(1, 5, 5), torch.eye(5)[None]]))
    y, state = H(torch.rand(2, 1, 5, 5)), torch.get_rng_state()
    draws = model.sample(y, 0.01, H, 6, generator=seeded())
    assert draws.shape == (6, 2, 1, 5, 5) and torch.equal(state, torch.get_rng_state())
    assert draws[:, 1].std(0).mean() > 2 * draws[:, 0].std(0).mean()
    monkeypatch.setattr(posterior, "AT_ONCE", 200)
    torch.testing.assert_close(model.sample(y, 0.01, H, 6, generator=seeded()), draws)


def test_a_calibration_holds_on_new_images_and_only_for_its_kind_and_weights():
    model, test = TINY["adaptive"](), pairs(100)
    with pytest.warns(UserWarning, match="not calibrated for denoising"):
        model.interval(test["y"][:1], 0.1)
    with pytest.raises(ValueError, match="at least 9"):
        model.calibrate([pairs(8)])
    assert "calibration.table" not in model.state_dict()
    model.calibrate([pairs(30), pairs(30)])
    for coverage in (0.5, 0.9):
        low, high = model.interval(test["y"], 0.1, coverage=coverage)
        assert coverage - 0.03 < ((low <= test["target"]) & (test["target"] <= high)).float().mean() < coverage + 0.06
    with pytest.raises(ValueError, match="at least 99 images"):
        model.interval(test["y"][:1], 0.1, coverage=0.99)
    with pytest.warns(UserWarning, match="not calibrated for an operator"):
        model.interval(test["y"][:1], 0.1, ts.Mask(torch.ones(6)))
    model.double().interval(test["y"][:1].double(), 0.1)
    with pytest.warns(UserWarning, match="other weights"):
        scrambled(model, 0.1).interval(test["y"][:1], 0.1)


def test_a_calibration_comes_and_goes_with_the_state(tmp_path):
    model, y = TINY["adaptive"](), torch.rand(1, 1, 6, 6)
    plain = model.state_dict()
    ts.save(model, tmp_path / "plain.safetensors")
    model.calibrate([pairs(9)])
    ts.save(model, tmp_path / "calibrated.safetensors")
    twin = AdaptiveRestorer(**GUIDE).eval()
    twin.load_state_dict(model.state_dict())
    for other in (twin, ts.load(tmp_path / "calibrated.safetensors")):
        torch.testing.assert_close(*[m.interval(y, 0.1, generator=seeded()) for m in (model, other)])
    twin.load_state_dict(plain)
    for other in (twin, ts.load(tmp_path / "plain.safetensors", into=model)):
        assert other.state_dict().keys() == plain.keys()


@pytest.mark.parametrize("model", [TINY["firm"], lambda: BlindRestorer(**GUIDE)])
def test_a_model_without_error_bars_names_those_with(model):
    with pytest.raises(AttributeError, match="adaptive-gray"):
        model().interval(torch.rand(1, 1, 4, 4), 0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, y: m.interval(y, 0.1, coverage=90), "between 0 and 1"),
        (lambda m, y: m.interval(y, 0.1, count=4), "at least 16"),
        (lambda m, y: m.sample(y, 0.1, count=0), "positive integer"),
        (lambda m, y: m.sample(y, 0.1, generator=0), "Generator"),
        (lambda m, y: m.calibrate([]), "got 0"),
        (lambda m, y: m.calibrate([{"y": y, "sigma": 0.1}]), "target"),
        (lambda m, y: m.calibrate([{"y": y, "sigma": 0.1, "target": y[..., 1:]}]), "shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(TINY["fast"](), torch.rand(1, 1, 4, 4))
