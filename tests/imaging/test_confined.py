"""Whatever a network computes, `Confined` keeps its output near the reference, and never makes it worse."""

import pytest
import torch
from torch import nn
from torch.nn.functional import avg_pool2d, interpolate
from torch.testing import assert_close

import torchsplit as ts
from torchsplit.imaging.confinement import reference

SIGMA = 0.02


@pytest.fixture(autouse=True)
def short_reference(monkeypatch):
    monkeypatch.setattr(reference, "ITERATIONS", 12)


def images(count, shape=(16, 16), dtype=torch.float32):
    mode = {1: "linear", 2: "bilinear", 3: "trilinear"}[len(shape)]
    return interpolate(torch.rand(count, 1, *[4] * len(shape)), shape, mode=mode).to(dtype)


def batch(H, x, unit=1.0):
    clean = H(x)
    y = ts.spaces.blockwise(lambda t: unit * (t + SIGMA * torch.randn_like(t)), clean)
    return {"y": y, "operator": H, "sigma": unit * SIGMA, "target": unit * x}


def call(data):
    return {name: value for name, value in data.items() if name != "target"}


def returning(image):
    return lambda y, operator: image


def calibrated(network, *constraints, **options):
    H = ts.Mask(torch.rand(16, 16) < 0.5)
    return ts.imaging.Confined(network, *constraints, **options).calibrate([batch(H, images(19))], 0.9), H


MODELS = {
    "mri": lambda: (
        ts.imaging.MRI(ts.imaging.cartesian_mask(16), ts.imaging.coil_maps((16, 16), 2)),
        (16, 16),
        torch.cfloat,
    ),
    "real mri": lambda: (ts.imaging.MRI(ts.imaging.cartesian_mask(16)) @ ts.AsComplex(), (16, 16), torch.float64),
    "ct": lambda: (ts.imaging.CT(12, 6), (12, 12), torch.float32),
    "stack": lambda: (ts.Stack([ts.Downsample(2), ts.Blur(torch.ones(3, 3))]), (10, 14), torch.float32),
    "volume": lambda: (ts.Identity(), (3, 9, 8), torch.float32),
    "signal": lambda: (ts.Matrix(torch.randn(9, 20)), (20,), torch.float32),
}


@pytest.mark.parametrize("name", MODELS)
def test_any_forward_model_in_any_units(name):
    H, shape, dtype = MODELS[name]()
    x = images(3, shape, dtype)
    junk = torch.randn_like(x) * torch.tensor([1, 1e3, 1e25]).view(3, *[1] * (x.ndim - 1))
    safe, outputs = ts.imaging.Confined(returning(junk)), []
    safe.calibrate([batch(H, images(9, shape, dtype))], 0.8)
    for unit in (1e-6, 1e6):
        torch.manual_seed(1)
        safe.network = returning(unit * junk)
        report = safe.inspect(**call(batch(H, x, unit)))
        corner = (..., *[slice(8)] * len(shape))
        distance = ((report.x - report.reference) / report.radius)[corner].abs().square().flatten(1).mean(1)
        assert (distance <= 1.001).all() and report.outside[1:].all() and report.x.dtype == dtype
        outputs.append(report.x / unit)
    assert_close(*outputs, atol=2e-3, rtol=0)
    assert (outputs[0] - x).abs().square().mean() < 10 * (report.reference / unit - x).abs().square().mean()


def test_the_radii_cover_new_images_and_the_projections_lower_the_error():
    safe, H = calibrated(returning(None), patch=4)
    data = batch(H, x := images(200))
    safe.network = returning(x + torch.logspace(-3, 1, 200).view(-1, 1, 1, 1) * torch.randn_like(x))
    report = safe.inspect(**call(data))

    def in_radii(image, other):
        return avg_pool2d(((image - other) / report.radius).square(), 4).sqrt().flatten(1)

    held = in_radii(x, report.reference) <= 1
    assert_close(safe.covered([data]), held.float().mean(1))
    assert 0.9 <= held.float().mean() < 0.99
    assert (in_radii(report.x, report.reference) <= 1.0001).all() and (in_radii(report.x, x)[held] <= 2).all()
    whole = [
        (image - report.reference).square().mean((1, 2, 3)).sqrt() / report.whole_radius for image in (report.x, x)
    ]
    inside = held.all(1) & (whole[1] <= 1)
    errors = [(image - x).flatten(1).norm(dim=1)[inside] for image in (report.x, report.free)]
    assert (whole[0] <= 1.0001).all() and inside.sum() > 50 and (errors[0] <= 1.00001 * errors[1]).all()
    assert report.x[:60][inside[:60]].allclose(report.free[:60][inside[:60]], atol=0.01)


def test_an_invented_spot_is_shrunk_and_shown():
    safe, H = calibrated(returning(None), patch=4)
    x, spot = images(1), torch.zeros(16, 16)
    spot[4:8, 8:12] = 5
    safe.network = returning(x + spot)
    report = safe.inspect(**call(batch(H, x)))
    assert report.outside[0, 0, 4:8, 8:12].all() and (report.moved[0, 0] > 1).equal(spot > 0)
    assert (report.x - x).abs().max() < 1 and report.misfit < 1.2


@pytest.mark.parametrize("constraint", [ts.Box(0.0, 1.0), (ts.Box(high=16.0), ts.Matrix(torch.ones(1, 16)))])
def test_the_users_constraints_hold_too(constraint):
    safe, H = calibrated(returning(9 * torch.randn(2, 1, 16, 16) + 5), constraint)
    report = safe.inspect(**call(batch(H, 1.2 * images(2) + 0.4)))
    assert ts.Projection(constraint).violation(report.x).max() < 1e-4
    assert avg_pool2d(((report.x - report.reference) / report.radius).square(), 8).max() <= 1.001
    with pytest.raises(ValueError, match="breaks the constraints"):
        safe.calibrate([batch(H, 3 + images(9))], 0.9)


class Network(nn.Module):
    """It spoils its input, and gives NaN for data that are zero."""

    def __init__(self):
        super().__init__()
        self.convolution = nn.Conv2d(1, 1, 3, padding=1)

    def forward(self, y, operator, sigma):
        size = y.abs().amax((1, 2, 3), keepdim=True)
        return self.convolution(y.div_(size)) + sigma


def test_nan_gives_the_reference_and_leaves_the_gradient_alone():
    safe, H = calibrated(Network())
    y = H(images(2)) * torch.tensor([1.0, 0.0]).view(2, 1, 1, 1)
    kept = y.clone()
    with pytest.warns(UserWarning, match="NaN or infinity.*reference"):
        report = safe.inspect(y, H, SIGMA)
    assert report.x[1].equal(report.reference[1]) and report.outside[1].all() and y.equal(kept)
    both, alone = (
        torch.autograd.grad(x.square().sum(), [*safe.parameters()]) for x in (report.x, safe(y[:1], H, SIGMA))
    )
    assert_close(both, alone)


def test_gradients_in_the_weights_and_the_data():
    safe, H = calibrated(ts.zoo.VarNet(depth=1, cnn=nn.Conv2d(1, 1, 3, padding=1)))
    safe, y = safe.double(), batch(H, images(2).double())["y"].requires_grad_()
    for t in (y, safe.network.network.layers[0].proposal.cnns[0].weight):
        gradient, v, values = torch.autograd.grad(safe(y, H, SIGMA).square().sum(), t)[0], torch.randn_like(t), []
        for step in (1e-7, -2e-7):
            t.data += step * v
            values.append(safe(y, H, SIGMA).square().sum())
        assert_close((gradient * v).sum(), (values[0] - values[1]) / 2e-7, atol=1e-3, rtol=1e-3)


def test_it_is_saved_with_its_calibration_and_its_frozen_reference(tmp_path):
    def made(**options):
        return ts.imaging.Confined(Network(), reference=Network(), **options)

    data = batch(ts.Identity(), images(9))
    safe = made().calibrate([data], 0.9).train()
    assert not safe.reference.training and not any(t.requires_grad for t in safe.reference.parameters())
    ts.save(safe, path := tmp_path / "safe.safetensors")
    assert ts.load(path, into=made())(**call(data)).equal(safe(**call(data)))
    with pytest.raises(ValueError, match="another patch"):
        ts.load(path, into=made(patch=4))(**call(data))


def test_the_certificate_keeps_the_proved_and_the_calibrated_apart():
    safe, H = calibrated(returning(100 * torch.randn(1, 1, 16, 16)))
    data = call(batch(H, images(1)))
    report = ts.certify(safe, **data)
    found = {item["name"]: (item["evidence"], item["value"]) for item in report.to_dict()["conclusions"]}
    assert (report.status, report.covers, report.lipschitz) == ("proved", "output", None)
    assert found["radius"] == ("proved", float(safe.inspect(**data).radius.max()))
    assert (found["coverage"], found["outside"]) == (("calibrated", 0.9), ("measured", 1.0))
    assert ts.certify(calibrated(safe.network, reference=Network())[0], **data).status == "declared"


def test_misuse_is_named():
    network, data = Network(), batch(ts.Identity(), images(9))
    safe = ts.imaging.Confined(network)
    for action, message in [
        (lambda: safe.calibrate([data], 0.99), "at least 99 calibration images, but got 9"),
        (lambda: safe(**call(data)), "not calibrated"),
        (lambda: safe.calibrate(data, 0.9), "in a list"),
        (lambda: safe.calibrate([call(data)], 0.9), "dictionary of y and target"),
        (lambda: safe.calibrate([data | {"target": data["target"][:, 0]}], 0.9), "target has shape"),
        (lambda: ts.imaging.Confined(nn.Sequential(network), reference=network), "shares weights"),
        (lambda: safe.calibrate([data], 0.9)(data["y"]), "needs sigma"),
        (lambda: safe(data["y"], SIGMA), "Name sigma"),
        (lambda: safe(data["y"], sigma=-1.0), "at least 0"),
        (lambda: safe(data["y"] * torch.nan, sigma=SIGMA), "y contains NaN"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            action()
