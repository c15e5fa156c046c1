"""Networks under PyTorch's transforms and autocast, against plain calls."""

import pytest
import torch
from torch.testing import assert_close

import torchsplit as ts

LAYERS = {
    "Ridge": lambda: ts.ForwardBackward(C=ts.learned.Ridge(1, filters=4)),
    "FirmCNN": lambda: ts.ForwardBackward(A=ts.learned.FirmCNN(1, depth=1, kernel_size=3), step=1.0),
    "Spline": lambda: ts.CondatVu(B=ts.learned.Spline(2), L=ts.Gradient()),
}
every_layer = pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)


def denoiser(net):
    return lambda y: net(y, C=ts.LeastSquares(ts.Identity(), y))


@every_layer
def test_an_unrolled_network_is_mapped_and_takes_half_precision(make):
    f, y = denoiser(ts.Unrolled(make(), 2)), torch.rand(3, 2, 1, 6, 6).bfloat16()
    expected = torch.stack([f(part) for part in y.float()])
    assert_close(torch.vmap(f)(y.float()), expected)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(f(y[0]), expected[0])
    with pytest.raises(ValueError, match="NaN"):
        torch.vmap(f)(y.float() * torch.tensor([1, torch.nan, 1]).view(3, 1, 1, 1, 1))


@every_layer
def test_an_equilibrium_takes_func_grad_and_names_the_way_round_the_rest(make):
    f, y = denoiser(ts.Equilibrium(make())), torch.rand(1, 1, 6, 6, requires_grad=True)
    (expected,) = torch.autograd.grad(f(y).square().sum(), y)
    assert_close(torch.func.grad(lambda y: f(y).square().sum())(y.detach()), expected)
    with pytest.raises(NotImplementedError, match="join the mapped axis"):
        torch.vmap(f)(y[None])


def test_a_prior_keeps_its_precision_under_autocast():
    prior, x = ts.learned.Ridge(1), torch.rand(1, 1, 8, 8)
    with torch.autocast("cpu", torch.bfloat16):
        found = prior(x)
    assert_close(found, prior(x))
