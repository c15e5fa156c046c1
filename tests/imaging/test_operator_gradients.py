import pytest
import torch

import torchsplit as ts
from torchsplit.imaging import ScanRestorer

from .test_restorers import GUIDE, TINY, scrambled


def blur(kernel):
    return ts.Blur(kernel, "reflect")


@pytest.mark.parametrize(
    ("model", "operator", "shape", "size"),
    [
        (TINY["fast"], blur, (3, 3), (6, 6)),
        (TINY["adaptive"], ts.Mask, (6, 6), (6, 6)),
        (TINY["adaptive"], ts.Mask, (1, 3, 3), (1, 3, 3)),
        (lambda: ScanRestorer(stages=2, **GUIDE).eval(), ts.imaging.MRI, (6,), (6, 6)),
    ],
    ids=["blur", "mask", "volume", "mri"],
)
def test_gradients_in_the_operator_the_data_and_sigma_match_finite_differences(model, operator, shape, size):
    model = scrambled(model(), 0.3).double().requires_grad_(False)
    setting = (0.3 + torch.rand(shape)).double() / (1.0 if operator is not blur else torch.Size(shape).numel())
    x = torch.rand(1, 1, *size, dtype=torch.cdouble if operator is ts.imaging.MRI else torch.double)
    inputs, probe = [setting, operator(setting)(x), torch.tensor(0.05).double()], torch.randn_like(x)

    def loss(setting, y, sigma):
        return (model(y, sigma, operator(setting)) * probe).real.sum()

    gradients = torch.autograd.grad(loss(*[t.requires_grad_() for t in inputs]), inputs)
    with torch.no_grad():
        # Each input moves the loss by about as much, so that none hides another's fault.
        steps = [1e-6 * (g / g.norm() + torch.randn_like(g) / g.numel()) / g.norm().clamp_min(1) for g in gradients]
        ends = [loss(*[t + sign * step for t, step in zip(inputs, steps, strict=True)]) for sign in (1, -1)]
        slopes = torch.stack([(g.conj() * step).real.sum() for g, step in zip(gradients, steps, strict=True)])
    assert abs(slopes.sum() - (ends[0] - ends[1]) / 2) < 0.01 * slopes.abs().min()
