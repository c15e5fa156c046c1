"""Noise that is not white and even, and content that is not a photograph."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsplit as ts
from torchsplit.imaging import analyse_noise, denoise, gaussian_kernel, psnr, read_image, sample_paths
from torchsplit.training.graphics import draw_graphic


def scene(name="camera"):
    return read_image(sample_paths()[name]).pixels[:, 20:180, 140:300]


@given(exponent=st.integers(-6, 6), photons=st.sampled_from([20, 200]))
@settings(max_examples=5)
def test_shot_noise_is_found_in_any_units_and_keeps_its_mean(exponent, photons):
    torch.manual_seed(0)
    gain, clean = 10.0**exponent, photons * (scene() + 0.1)
    y = gain * (torch.poisson(clean) + 30)
    found, x = analyse_noise(y), denoise(y) / gain - 30
    assert found.kind == "shot" and found.gains[0] == pytest.approx(gain, rel=0.25)
    assert psnr(x, clean) > psnr(y / gain - 30, clean) + 4 and abs(x.mean() / clean.mean() - 1) < 0.01


def test_single_photons_keep_their_mean():
    y = torch.poisson(2 * scene())
    assert abs(denoise(y).mean() / y.mean() - 1) < 1e-3 and psnr(denoise(y), 2 * scene()) > 12


@pytest.mark.parametrize("name", ["camera", "astronaut"])
def test_correlated_noise_is_removed_and_white_noise_is_left_to_the_plain_model(name):
    clean = scene(name)
    white = torch.randn_like(clean)
    shared = ts.Blur(gaussian_kernel(5, 0.7), "circular")(white[None])[0]
    y = clean + 0.03 * shared / shared.std()
    assert analyse_noise(y).kind == "correlated" and psnr(denoise(y), clean) > psnr(y, clean) + 1.5
    y, model = clean + 0.06 * white, ts.load("fast-gray" if len(clean) == 1 else "fast-color")
    assert analyse_noise(y).kind == "white" and psnr(denoise(y), clean) > psnr(model(y[None], 0.06)[0], clean) - 0.05


def test_each_channel_has_its_level():
    levels = torch.tensor([0.03, 0.06, 0.12])
    y = scene("astronaut") + levels.view(3, 1, 1) * torch.randn(3, 160, 160)
    torch.testing.assert_close(torch.tensor(analyse_noise(y).levels), levels, rtol=0.15, atol=0)


def drawings():
    line, text = torch.full((3, 48, 48), 0.4), draw_graphic(48, 10**6)
    line[:, 20] = torch.tensor([[1.0], [0], [1]])
    dither = (torch.rand(48, 48) < torch.linspace(0, 1, 48)).float().expand(3, -1, -1)
    chart = torch.randint(2, (3, 6, 6)).float().repeat_interleave(8, 1).repeat_interleave(8, 2)
    return line, text, dither, chart


def test_clean_drawings_come_out_unchanged():
    assert all(psnr(denoise(image), image) > 60 for image in drawings())


@pytest.mark.parametrize(
    "name", ["fast-gray", "fast-color", "adaptive-gray", "adaptive-color", "firm-gray", "stable-gray", "stable-color"]
)
@pytest.mark.parametrize("sigma", [1 / 255, 15 / 255])
@torch.no_grad()
def test_no_model_makes_a_drawing_worse(name, sigma):
    model = ts.load(name)
    for clean in drawings():
        clean = clean[: model.channels]
        y = clean + sigma * torch.randn_like(clean)
        x = denoise(y, ts.imaging.NoiseModel((sigma,) * len(y)), model=model, white=1)
        assert psnr(x, clean) > psnr(y, clean) - (3 if name == "firm-gray" else 0.5) and (x - y).abs().max() < 5 * sigma
