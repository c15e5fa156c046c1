import numpy as np
import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio

from torchsplit.imaging import psnr
from torchsplit.imaging.photos.degradations import Blurred, Degradation
from torchsplit.imaging.photos.quality import degrade, score


def test_psnr_is_scikit_images():
    x, reference = torch.rand(2, 3, 8, 9)
    assert psnr(x, reference) == pytest.approx(peak_signal_noise_ratio(reference.numpy(), x.numpy(), data_range=1))
    assert np.isfinite(psnr(x, x))
    with pytest.raises(ValueError, match="shapes"):
        psnr(x, reference[:1])


def test_noise_is_seeded_and_unclipped_but_the_output_is_clipped():
    black = torch.zeros(1, 200, 200)
    first, again, other = (degrade(black, 0.1, Degradation(), seed)[0] for seed in (0, 0, 1))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert score(lambda y: y, black, 0.1, Degradation(), 0) == pytest.approx((20, 23.01), abs=0.15)


@pytest.mark.parametrize("shape", [(1, 1), (3, 3), (4, 5), (2, 6)])
def test_the_scored_frame_is_the_observed_one(shape):
    impulse = torch.zeros(shape)
    impulse[shape[0] // 2, shape[1] // 2] = 1
    torch.testing.assert_close(*degrade(torch.rand(3, 9, 11), 0, Blurred(impulse), 0))
