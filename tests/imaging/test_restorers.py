import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torchsplit as ts
from torchsplit.imaging import AdaptiveRestorer, FastRestorer, FirmRestorer
from torchsplit.spaces import inner, norm

GUIDE = {"filters": 8, "kernel_size": 3, "max_gain": 8.0, "widths": (4, 4), "blocks": (1, 1)}
TINY = {
    "fast": lambda channels=1: FastRestorer(channels, **GUIDE, depth=2).eval(),
    "adaptive": lambda channels=1: AdaptiveRestorer(channels, **GUIDE).eval(),
    "firm": lambda channels=1: FirmRestorer(channels, filters=8, kernel_size=3, max_gain=8.0, groups=2).eval(),
}
OPERATORS = {
    "blur": lambda: ts.Blur(torch.rand(3, 3) / 4.5),
    "mask": lambda: ts.Mask(torch.rand(8, 8) > 0.5),
    "downsample": lambda: ts.imaging.Downsample(2),
    "mri": lambda: ts.imaging.MRI(torch.arange(8) != 1),
}
every_kind = pytest.mark.parametrize("kind", TINY)


@torch.no_grad()
def scrambled(model, size=1.0):
    for parameter in model.parameters():
        parameter.normal_(0, size)
    return model


@every_kind
@pytest.mark.parametrize("size", [(1, 1), (2, 7), (9, 5)])
@torch.inference_mode()
def test_any_size_in_either_precision(kind, size):
    model, y = TINY[kind](3), torch.rand(1, 3, *size)
    x = model(y.double(), 0.1)
    assert (x.shape, x.dtype) == (y.shape, torch.float64)
    torch.testing.assert_close(model(y, 0.1).double(), x, atol=1e-3, rtol=0)


@every_kind
@torch.no_grad()
def test_flat_images_and_noiseless_ones_are_unchanged(kind):
    model, y = TINY[kind](), torch.rand(1, 1, 6, 7)
    torch.testing.assert_close(model(torch.full_like(y, 0.8), 0.1), torch.full_like(y, 0.8))
    torch.testing.assert_close(model(y, 0.0), y)


@every_kind
@pytest.mark.parametrize("operator", [None, ts.Blur(torch.ones(3, 3) / 9)])
@torch.no_grad()
def test_samples_do_not_influence_each_other(kind, operator):
    model, sigma = TINY[kind]().double(), torch.tensor([0.02, 0.15]).double()
    y = torch.rand(2, 1, 6, 6).double() * torch.tensor([1e-3, 1e3]).view(2, 1, 1, 1)
    torch.testing.assert_close(model(y, sigma, operator)[:1], model(y[:1], 0.02, operator), atol=1e-8, rtol=0)


@every_kind
@pytest.mark.parametrize("spread", [0.3, 5.0])
@torch.no_grad()
def test_the_fixed_point_is_firmly_nonexpansive_whatever_the_weights(kind, spread):
    model, y = scrambled(TINY[kind](), spread).double(), torch.rand(1, 1, 6, 6).double()
    guide = None if kind == "firm" else y.expand(5, -1, -1, -1)
    ys = torch.cat([y, y + 0.05 * torch.randn(4, 1, 6, 6)])
    solution = model.solve(ys, 0.1, guide=guide, tol=1e-10, max_iter=20_000)
    change = solution.x[1:] - solution.x[0]
    assert solution.converged.all()
    assert (inner(change, ys[1:] - y) >= inner(change, change) - 1e-7).all()
    assert ts.certify(model, y, sigma=0.1).status == "proved"


@torch.no_grad()
def test_the_unrolled_layers_converge_past_their_depth():
    model, y = scrambled(TINY["fast"]()), torch.rand(1, 1, 8, 8)
    network, x0, operators = model.problem(y, 0.1)
    torch.testing.assert_close(network(x0, depth=200, **operators), model.solve(y, 0.1).x, atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", OPERATORS)
@every_kind
@torch.no_grad()
def test_any_operator_leads_to_a_zero_of_the_last_stage(kind, name):
    model, H = TINY[kind](), OPERATORS[name]()
    y = H(torch.rand(1, 1, 8, 8).to(torch.complex64 if name == "mri" else torch.float32))
    x, (_, _, operators) = model(y, 0.03, H), model.problem(y, 0.03, H)
    assert x.shape == H.adjoint(y).shape
    assert norm(operators["C"](x)) < 3e-4 * operators["C"].lipschitz * norm(x)


@every_kind
@torch.no_grad()
def test_the_units_of_the_data_do_not_matter(kind):
    model, H = TINY[kind]().double(), OPERATORS["blur"]()
    y = H(torch.rand(1, 1, 8, 8).double())
    torch.testing.assert_close(model(50 * y, 50 * 0.03, 50 * H), model(y, 0.03, H), atol=1e-4, rtol=0)


@every_kind
@torch.no_grad()
def test_strength_and_guide_have_an_effect(kind):
    model, y = scrambled(TINY[kind](), 0.5), torch.rand(1, 1, 8, 8)
    assert norm(model(y, 0.1, strength=0.001) - y) < 0.5 * norm(model(y, 0.1) - y)
    if kind != "firm":
        assert norm(model(y, 0.1, guide=y.flip(2)) - model(y, 0.1)) > 1e-3


@every_kind
@pytest.mark.parametrize("operator", [None, ts.Blur(torch.ones(3, 3) / 9)])
def test_gradients_match_finite_differences(kind, operator):
    model, y = scrambled(TINY[kind](), 0.3).double(), torch.rand(1, 1, 5, 5).double().requires_grad_()
    guide = None if kind == "firm" else torch.rand_like(y if operator is None else operator.adjoint(y))
    inputs = [y, model.prior.L.weight, model.exponent if kind == "firm" else model.guide.head.bias]

    def loss():
        return model.solve(y, 0.05, operator, guide=guide, tol=1e-11, max_iter=5000).x.sin().sum()

    directions = [torch.randn_like(t) for t in inputs]
    slope = sum((g * d).sum() for g, d in zip(torch.autograd.grad(loss(), inputs), directions, strict=True))
    values = []
    with torch.no_grad():
        for step in (1e-5, -2e-5):
            torch._foreach_add_(inputs, directions, alpha=step)
            values.append(loss())
    torch.testing.assert_close(slope, (values[0] - values[1]) / 2e-5, atol=1e-4, rtol=1e-3)


@every_kind
@pytest.mark.parametrize("y", [torch.zeros(1, 1, 6, 6), torch.linspace(0, 1, 36).view(1, 1, 6, 6).square()])
def test_every_weight_gets_a_finite_gradient_under_autocast(kind, y):
    model = TINY[kind]()
    with torch.autocast("cpu", torch.bfloat16):
        x = model(y, 0.1)
    x.square().sum().backward()
    assert x.dtype == torch.float32
    assert all(p.grad is not None and p.grad.isfinite().all() for p in model.parameters())


@every_kind
def test_follows_the_device(kind):
    with FakeTensorMode(), torch.device("cuda"), torch.no_grad():
        model, y = TINY[kind](), torch.rand(1, 1, 6, 6)
        assert model(y, 0.1).device.type == "cuda"


def test_the_unrolled_denoiser_exports():
    model, y, sigma = TINY["fast"](), torch.rand(1, 1, 6, 6), torch.tensor([0.1])
    torch.testing.assert_close(torch.export.export(model, (y, sigma)).module()(y, sigma / 2), model(y, sigma / 2))


@torch.no_grad()
def test_an_heir_with_more_blocks_and_a_higher_cap_has_the_same_fixed_point():
    source, y = scrambled(TINY["fast"](), 0.3), torch.rand(1, 1, 8, 8)
    heir = AdaptiveRestorer(**GUIDE | {"blocks": (2, 2), "max_gain": 20.0}).eval()
    heir.inherit(source)
    torch.testing.assert_close(heir(y, 0.1), source.solve(y, 0.1).x, atol=1e-3, rtol=0)


@torch.no_grad()
def test_a_colour_heir_treats_brightness_as_its_source_did():
    source, y = scrambled(TINY["fast"](), 0.3), torch.rand(1, 1, 8, 8)
    heir = FastRestorer(3, **GUIDE | {"filters": 12})
    heir.inherit(source)
    gray, sigma, kept = y.expand(1, 3, 8, 8) / 3**0.5, torch.tensor([0.1]), [0, 1, 2, 3, 6, 7, 8, 9]
    torch.testing.assert_close(heir.guide(gray, sigma)[:, kept], source.guide(y, sigma))
    responses = [u / u.norm() for u in (heir.prior.L(gray)[:, kept], source.prior.L(y))]
    torch.testing.assert_close(*responses)
    with pytest.raises(ValueError, match="cannot inherit"):
        source.inherit(heir)
    with pytest.raises(ValueError, match="cannot inherit"):
        TINY["firm"]().inherit(source)


@every_kind
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": torch.full((1, 1, 4, 4), torch.nan)}, "NaN"),
        ({"y": torch.ones(1, 3, 4, 4)}, "channels = 1"),
        ({"y": torch.ones(4, 4)}, "batch, channels"),
        ({"y": torch.ones(1, 1, 4, 4, dtype=torch.uint8)}, "floating-point"),
        ({"sigma": -0.1}, "at least 0"),
        ({"sigma": torch.ones(3)}, r"\(batch,\)"),
        ({"strength": float("nan")}, "strength must be finite"),
        ({"operator": torch.ones(3, 3)}, "LinearOperator"),
        ({"guide": torch.ones(1, 1, 5, 4)}, "guide"),
    ],
)
def test_bad_input_is_named(kind, change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        TINY[kind]()(**{"y": torch.ones(1, 1, 4, 4), "sigma": 0.1} | change)


@pytest.mark.parametrize(
    ("sigma", "message"), [(25, "divide it by 255"), (0.3, "trained range"), (1e-4, "trained range")]
)
def test_an_untrained_noise_level_warns(sigma, message):
    with pytest.warns(UserWarning, match=message):
        assert TINY["fast"]()(torch.rand(1, 1, 4, 4), sigma).isfinite().all()


@pytest.mark.parametrize("keywords", [{"depth": 0}, {"widths": (8,)}, {"filters": 7}, {"blocks": (1, 1, 99)}])
def test_senseless_sizes_are_refused(keywords):
    with pytest.raises(ValueError, match=r"must be|need"):
        FastRestorer(**keywords)
