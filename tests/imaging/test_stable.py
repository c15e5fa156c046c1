"""The restorers whose certificate covers their output."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsplit as ts
from tests.imaging.test_restorers import scrambled
from torchsplit.imaging import FirmRestorer, ProxRestorer
from torchsplit.learned.reflections import Reflections
from torchsplit.spaces import norm

SMALL = {"filters": 8, "kernel_size": 3}
TINY = {
    "stable": lambda channels=1: FirmRestorer(
        channels, **SMALL, max_gain=8.0, amplification=2.0, orthogonal=True, scales=2
    ).eval(),
    "prox": lambda channels=1: ProxRestorer(channels, **SMALL, groups=2, reflections=2, depth=2).eval(),
}
BLUR = ts.Blur(torch.tensor([[0, 0.1, 0], [0.1, 0.6, 0], [0, 0.1, 0.1]]).double(), boundary="circular")
every_kind = pytest.mark.parametrize("kind", TINY)


@given(st.sampled_from([("stable", 2.0), ("prox", 1.0)]), st.floats(-6, 6), st.sampled_from([0.3, 5.0, 1e4]))
def test_the_denoisers_jacobian_is_within_its_gain_whatever_the_weights(case, size, spread):
    model, y = (
        scrambled(TINY[case[0]](), spread).double(),
        10**size * torch.rand(1, 1, 3, 5).double().expand(15, -1, -1, -1),
    )
    (rows,) = torch.autograd.grad(model(y.requires_grad_(), 0.1), y, torch.eye(15).double().view_as(y))
    # Both are the gain times a firmly nonexpansive map.
    assert torch.linalg.matrix_norm(2 * rows.flatten(1) / case[1] - torch.eye(15), 2) <= 1.001


@every_kind
@pytest.mark.parametrize("size", [(1, 1), (2, 7), (9, 5)])
@torch.inference_mode()
def test_any_size_in_either_precision_and_flat_images_are_kept(kind, size):
    model, y = TINY[kind](3), torch.rand(1, 3, *size)
    torch.testing.assert_close(model(y, 0.1).double(), model(y.double(), 0.1), atol=1e-3, rtol=0)
    torch.testing.assert_close(model(0 * y + 0.8, 0.1), 0 * y + 0.8, atol=1e-5, rtol=0)
    torch.testing.assert_close(model(y, 0.0), y, atol=1e-5, rtol=0)


@every_kind
@torch.no_grad()
def test_bands_of_rows_give_the_plain_result(kind, monkeypatch):
    model, y = scrambled(TINY[kind](), 0.3).double(), torch.rand(2, 1, 41, 6).double()
    whole = model(y, torch.tensor([0.05, 0.15]))
    monkeypatch.setattr("torchsplit.learned.filter_bank.BAND", 1)
    torch.testing.assert_close(model(y, torch.tensor([0.05, 0.15])), whole)
    torch.testing.assert_close(model(y[1:], torch.tensor([0.15])), whole[1:])


@every_kind
@pytest.mark.parametrize("operator", [None, BLUR])
def test_gradients_match_finite_differences(kind, operator):
    model, y = TINY[kind]().double(), torch.rand(1, 1, 6, 6).double()
    if kind == "stable":
        model.network.tol, model.network.backward_tol = 1e-12, 1e-10
    inputs, probe = [y.requires_grad_(), *model.parameters()], torch.randn(36).double()

    def loss():
        return model(y, 0.1, operator).flatten() @ probe

    steps = [1e-6 * torch.randn_like(t) for t in inputs]
    expected = sum((g * step).sum() for g, step in zip(torch.autograd.grad(loss(), inputs), steps, strict=True))
    values = []
    with torch.no_grad():
        for factor in (1, -2):
            torch._foreach_add_(inputs, steps, alpha=factor)
            values.append(loss())
    assert float(values[0] - values[1]) / 2 == pytest.approx(float(expected), rel=1e-3)


@every_kind
@pytest.mark.parametrize("operator", [None, BLUR])
@torch.no_grad()
def test_a_constraint_holds_and_an_idle_one_gives_the_solution(kind, operator):
    model, y = TINY[kind]().double(), torch.rand(1, 1, 6, 6).double()
    assert model(y, 0.1, operator, constraint=ts.Box(0.5)).min() >= 0.5
    free = model.solve(y, 0.1, operator, tol=1e-7).x
    assert norm(model(y, 0.1, operator, constraint=ts.Box(-9.0)) - free) < 5e-3 * norm(free)


@pytest.mark.parametrize(
    "build",
    [
        lambda prox, fit: (ts.ForwardBackward(A=prox), {"C": fit}),
        lambda prox, fit: (ts.DouglasRachford(A=prox), {"B": fit}),
        lambda prox, fit: (ts.DouglasRachford(B=prox), {"A": fit}),
        lambda prox, fit: (ts.DavisYin(A=prox, B=ts.Box(0.0)), {"C": fit}),
        lambda prox, fit: (ts.ChambollePock(A=prox), {"B": fit}),
        lambda prox, fit: (ts.ChambollePock(B=prox), {"A": fit}),
        lambda prox, fit: (ts.CondatVu(B=prox), {"C": fit}),
        lambda prox, fit: (ts.ProximalADMM(A=prox), {"B": fit}),
        lambda prox, fit: (ts.ProximalADMM(B=prox), {"A": fit}),
    ],
)
def test_the_prox_costs_one_pass_an_iteration_and_leads_to_the_denoised_image(build, monkeypatch):
    model, y = TINY["prox"](), torch.rand(1, 1, 6, 6)
    method, operators = build(model.as_operator(0.1), ts.LeastSquares(ts.Identity(), y))
    with torch.no_grad():
        torch.testing.assert_close(ts.solve(method, y, tol=1e-5, **operators).x, model(y, 0.1), atol=1e-3, rtol=0)
        for name in method.step_names:
            getattr(method, name).raw.fill_(-1.0)
    assert ts.certify(ts.Unrolled(method, 2), y, **operators).status == "proved"
    plan, passes, network = method.bind(y, **operators), [], Reflections._network
    state = plan.start(y)
    monkeypatch.setattr(Reflections, "_network", lambda *given: passes.append(1) or network(*given))
    state = plan.advance(state)
    assert len(passes) == 1
    plan.read(plan.advance(state)).sum().backward()
    assert method.step.raw.grad == 0 != method.relaxation.raw.grad


def test_a_model_with_a_gain_above_one_is_no_proved_resolvent():
    y, denoiser = torch.rand(1, 1, 6, 6), ts.learned.PlugAndPlay(TINY["stable"](), sigma=0.1)
    report = ts.certify(ts.Unrolled(ts.ForwardBackward(A=denoiser), 2), y, C=ts.LeastSquares(ts.Identity(), y))
    assert (report.status, report.covers) == ("unknown", "limit")


@every_kind
def test_a_checkpoint_keeps_the_architecture(kind, tmp_path):
    model, y = scrambled(TINY[kind](), 0.3), torch.rand(1, 1, 6, 6)
    ts.save(model, tmp_path / "model.safetensors")
    torch.testing.assert_close(ts.load(tmp_path / "model.safetensors")(y, 0.1), model(y, 0.1))
