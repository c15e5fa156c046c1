import pytest
import torch

from torchsplit.imaging import estimate_noise, read_image, sample_paths, to_gray
from torchsplit.imaging.photos.noise import remove_clipping_bias


@pytest.fixture(scope="module")
def photograph():
    return read_image(sample_paths()["astronaut"]).pixels[:, 40:200, 100:300]


@pytest.mark.parametrize("sigma", [10, 25, 50])
@pytest.mark.parametrize("color", [False, True])
@pytest.mark.parametrize("clipped", [False, True])
def test_estimate_is_close(photograph, sigma, color, clipped):
    clean = photograph if color else to_gray(photograph)
    y = clean + sigma / 255 * torch.randn_like(clean)
    y = (255 * y.clamp(0, 1)).round() / 255 if clipped else y
    assert 255 * estimate_noise(y) == pytest.approx(sigma, rel=0.08)


@pytest.mark.parametrize("level", [0.03, 0.97])
def test_mostly_clipped_noise(level):
    assert estimate_noise((level + 0.15 * torch.randn(1, 128, 128)).clamp(0, 1)) == pytest.approx(0.15, rel=0.1)


def test_a_noiseless_border_is_ignored():
    y = torch.nn.functional.pad(0.5 + 0.05 * torch.randn(1, 128, 128), (40, 40, 40, 40), value=0.5)
    assert estimate_noise(y) == pytest.approx(0.05, rel=0.1)


def test_missing_pixels_are_ignored(photograph):
    known = torch.rand(photograph.shape[1:]) < 0.5
    y = (photograph + 0.1 * torch.randn_like(photograph)).where(known, torch.nan)
    assert estimate_noise(y, mask=known) == pytest.approx(0.1, rel=0.15)
    with pytest.raises(ValueError, match="NaN"):
        estimate_noise(y)


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 1, 1), (3, 2, 2), (1, 1, 50), (3, 9, 4), (1, 40, 40)])
def test_tiny_and_constant_images(shape):
    assert 0 <= estimate_noise(torch.rand(shape)) <= 1
    assert estimate_noise(torch.zeros(shape)) == 0


def test_clipping_bias_against_sampling():
    x = torch.linspace(0, 1, 11)
    means = (x + 0.2 * torch.randn(40_000, 1)).clamp(0, 1).mean(0)
    torch.testing.assert_close(remove_clipping_bias(means, 0.2), x, atol=5e-3, rtol=0)
