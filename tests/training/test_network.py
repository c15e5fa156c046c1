"""A user's own network on their own batches: trained, saved and certified."""

import lightning
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchsplit as ts
from torchsplit.training import MeasurementSplitting, NetworkModule, RestorationModule


def fit(module, samples, steps=150, **options):
    trainer = lightning.Trainer(max_steps=steps, accelerator="cpu", barebones=True, **options)
    trainer.fit(module, DataLoader(samples, batch_size=8))
    return trainer


class Gain(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(()))

    def forward(self, y, mask=1.0):
        return self.gain * y * mask


@pytest.mark.parametrize(("unit", "dtype"), [(1e-6, torch.float32), (1e6, torch.complex64)])
@pytest.mark.parametrize("form", [lambda y: (y, 2 * y), lambda y: {"y": y, "mask": torch.ones(3), "target": 2 * y}])
def test_the_defaults_train_any_batch_in_any_units(unit, dtype, form):
    net = Gain()
    fit(NetworkModule(net), [form(y) for y in unit * torch.randn(32, 3, dtype=dtype)])
    assert net.gain.item() == pytest.approx(2, abs=0.05)


def test_a_batch_that_would_be_misread_is_refused():
    images = torch.rand(8, 1, 8, 8)
    for samples, message in ((list(zip(images, images, strict=True)), "targets"), (1000 * images, r"in \[0, 1\]")):
        with pytest.raises(ValueError, match=message):
            fit(RestorationModule(start_from="fast-gray"), samples, 1)
    with pytest.raises(ValueError, match="target"):
        fit(NetworkModule(Gain()), images, 1)


def test_the_schedule_ends_with_the_run_under_uneven_accumulation():
    samples, rates = [(y, y + 1) for y in torch.randn(40, 3)], []
    module = NetworkModule(Gain(), optimizer=torch.optim.SGD, warmup_steps=0)
    module.on_before_zero_grad = lambda optimizer: rates.append(optimizer.param_groups[0]["lr"])
    fit(module, samples, -1, max_epochs=6, accumulate_grad_batches=3)
    assert len(rates) == 12 and (torch.tensor(rates[1:]).diff() < 0).all()


def test_measurement_splitting_learns_from_undersampled_data_alone():
    class Filler(Gain):
        def forward(self, y, operator):
            return self.gain * y.sum(1, keepdim=True) / operator(torch.ones_like(y)).sum(1, keepdim=True) + 0 * y

    net, masks = Filler(), torch.rand(64, 40) < 0.5
    nn.init.constant_(net.gain, 0.5)
    samples = [{"y": torch.rand(()) * mask, "mask": mask} for mask in masks]
    fit(NetworkModule(net, self_supervision=MeasurementSplitting()), samples)
    assert net.gain.item() == pytest.approx(1, abs=0.03)


class Net(nn.Module):
    def __init__(self, filters=4):
        super().__init__()
        self.steps = nn.Linear(1, 1)
        self.first = ts.Unrolled(ts.ForwardBackward(C=ts.learned.Ridge(1, filters=filters)), 2, tied=False)
        self.second = ts.Unrolled(ts.ForwardBackward(A=ts.CustomResolvent(lambda x, _: x.relu())), 1)

    def forward(self, y):
        step = ts.Unconstrained(self.steps(y.mean((2, 3)))[:, 0])
        return self.second(self.first(y, C=ts.LeastSquares(ts.Identity(), y), step=step))


def test_any_module_is_saved_loaded_and_certified(tmp_path):
    net, y, path = Net(), torch.rand(2, 1, 8, 8), tmp_path / "net.safetensors"
    net(y).square().sum().backward()
    assert net.steps.weight.grad.abs() > 0
    ts.save(net, path)
    assert ts.load(path, into=Net())(y).equal(net(y))
    with pytest.raises(ValueError, match=r"first\.layers\.0\.C\.L\.weight"):
        ts.load(path, into=Net(6))
    with pytest.raises(ValueError, match="into="):
        ts.load(path)
    report = ts.certify(net, y)
    assert [(part.name, part.status) for part in report.networks] == [("first", "proved"), ("second", "declared")]
    assert report.status == "declared" and "Nothing is claimed of the code around" in str(report)


def test_computed_steps_and_weights_get_their_gradients():
    y = torch.rand(1, 1, 4, 4, dtype=torch.float64)
    fits = ts.PerLayer([ts.LeastSquares(ts.Identity(), k * y) for k in (1, 2)])

    def output(w):
        method = ts.CondatVu(B=ts.GroupL2(w[0].exp()), L=ts.Gradient(), step=0.2 * w[1].sigmoid())
        net = ts.Unrolled(ts.Inertial(method), 2, tied=False)
        return net(y, C=fits, dual_step=0.1 * w[2].sigmoid(), inertia=w[3].sigmoid())

    assert torch.autograd.gradcheck(output, torch.zeros(4, dtype=torch.float64, requires_grad=True))


def test_a_warm_start_carries_the_dual_variable():
    y = torch.rand(1, 1, 6, 6)
    net = ts.Unrolled(ts.ChambollePock(ts.LeastSquares(ts.Identity(), y), ts.GroupL2(0.1), ts.Gradient()), 3)
    assert_close(net(y, warm_start=net.state(y)), net(y, depth=6))


def test_an_ambiguous_weight_warns():
    with pytest.warns(UserWarning, match=r"view\(3, 1\).*view\(1, 3\)"):
        ts.L1(torch.ones(3)).resolvent(torch.ones(3, 3), 1.0)


@pytest.mark.parametrize("size", [1e-6, 1e-10, 1e-15])
def test_a_tiny_matrix_has_the_gradient_of_its_scaled_copy(size):
    M, y, gradients = torch.randn(4, 3), torch.randn(1, 4), []
    for unit in (1, size):
        scaled = (unit * M).requires_grad_()
        net = ts.Unrolled(ts.ForwardBackward(C=ts.LeastSquares(ts.Matrix(scaled), unit * y)), 3)
        gradients.append(unit * torch.autograd.grad(net(torch.zeros(1, 3)).sum(), scaled)[0])
    assert_close(*gradients, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("wrap", [ts.learned.PlugAndPlay, ts.FirmMap])
def test_a_users_cnn_keeps_its_dtype(wrap):
    cnn, y = nn.Conv2d(1, 1, 1), torch.rand(1, 1, 4, 4, dtype=torch.float64)
    x = ts.Unrolled(ts.ProximalPoint(wrap(cnn), step=1.0, relaxation=1.0), 1)(y)
    assert cnn.weight.dtype == torch.float32
    assert_close(x, cnn(y.float()).double())
