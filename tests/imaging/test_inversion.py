import pytest
import torch

import torchsplit as ts
from torchsplit.imaging.restorers.base import Measurement
from torchsplit.imaging.restorers.inversion import Inversion

SHAPE = (1, 1, 96, 96)


def inversion(H, sigma):
    y = H(torch.rand(SHAPE))
    return Inversion(Measurement(y, torch.tensor([sigma]), H, H.adjoint(y)))


def test_an_operator_that_sees_everything_gets_the_denoisers_own_level():
    task = inversion(3 * ts.Mask(torch.ones(SHAPE, dtype=torch.bool)), 0.3)
    assert (float(task.level), float(task.first_level)) == pytest.approx((0.1, 0.1), rel=1e-3)
    assert float(task.weight(task.level, boost=5.0)) == pytest.approx(1.0, rel=1e-2)


def test_a_blur_gets_a_higher_level_than_a_mask_that_sees_as_much():
    blur = ts.Blur(ts.imaging.shake_kernel(15, generator=torch.Generator().manual_seed(0)))
    blurred = inversion(blur, 0.03)
    masked = inversion(ts.Mask(torch.rand(SHAPE) < blurred.seen), 0.03)
    assert float(masked.seen) == pytest.approx(float(blurred.seen), abs=0.02)
    assert blurred.level > 1.3 * masked.level
    assert blurred.first_level > 2 * masked.first_level
