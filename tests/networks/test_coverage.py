"""What a certificate says of the output, and what an audit measures of it."""

import numpy as np
import pytest
import torch
from torch import nn

import torchsplit as ts
from tests.imaging import test_restorers, test_stable

TINY = test_restorers.TINY | test_stable.TINY
BLUR = ts.Blur(ts.imaging.gaussian_kernel(5, 0.9), boundary="circular")


def fit(y):
    return ts.LeastSquares(ts.Identity(), y)


@pytest.mark.parametrize(
    ("kind", "operator", "covers", "gain"),
    [
        ("firm", None, "output", 1.0),
        ("stable", None, "output", 2.0),
        ("prox", None, "output", 1.0),
        ("adaptive", None, "guide", None),
        ("fast", None, "guide", None),
        ("stable", BLUR, "guide", None),
        ("prox", BLUR, "guide", None),
        ("stable", ts.Mask(torch.arange(8) != 1), "limit", None),
    ],
)
def test_a_restorers_certificate_says_what_it_covers(kind, operator, covers, gain):
    report = ts.certify(TINY[kind](), torch.rand(1, 1, 8, 8), 0.05, operator)
    assert (report.status, report.covers, report.lipschitz) == ("proved", covers, gain)
    assert str(report).splitlines()[1] == report.summary


def test_no_gain_is_claimed_where_the_model_sets_up_its_problem_from_the_data():
    y, scanner = torch.rand(1, 1, 8, 8), ts.imaging.ScanRestorer(stages=2, filters=4, widths=[4], blocks=[1])
    assert (ts.certify(scanner, y, 0.05).covers, ts.certify(scanner, y, 0.05).error_bound) == ("limit", None)
    for report in (ts.certify(scanner.eval(), y, 0.05), ts.certify(TINY["firm"](), y, 0.05, BLUR)):
        assert (report.covers, report.lipschitz) == ("guide", None) and "gain has no bound" in report.summary


def test_a_gain_comes_with_its_conditions():
    y, method = torch.rand(1, 4), ts.ForwardBackward(step=1e-3)
    assert "that solution moves at most 1 " in ts.certify(ts.Equilibrium(method, max_iter=1), y, C=fit(y)).summary
    assert "if the start is fixed" in ts.certify(ts.Unrolled(method, 2), y.flip(1), C=fit(y)).summary
    assert "if the start is fixed" not in ts.certify(ts.Unrolled(method, 2), y, C=fit(y)).summary
    net = ts.Equilibrium(ts.DouglasRachford(A=fit(y) + ts.Box(0.0, 1.0)), max_iter=5)
    apart, kinked = ts.certify(net, y, B=ts.Box(2.0, 3.0)), ts.certify(net, y, B=ts.L1(0.1))
    assert (apart.covers, apart.lipschitz, kinked.covers, kinked.lipschitz) == ("limit", None, "limit", 1.0)
    with pytest.raises(ValueError, match="real logits"):
        ts.learned.GuidedRidge(1)(torch.zeros(1, 32, 4, 4).cfloat())


def test_nothing_is_claimed_of_a_free_networks_output():
    garbage, y = nn.Conv2d(1, 1, 3, padding=1), torch.rand(1, 1, 8, 8)
    garbage.weight.data *= 100
    net = ts.zoo.MoDL(cnn=garbage, depth=3)
    report = ts.certify(net, y)
    assert (report.status, report.covers, report.lipschitz) == ("proved", "limit", None)
    assert report.summary.startswith("Nothing is proved of this output") and "Confined" in report.summary
    assert [part.covers for part in report.networks] == ["limit"]
    found = ts.audit(net, y, iterations=4)
    assert found.gain > 10 and found.spectral_radius > 1 and "measured" in str(found)


def test_a_module_that_ends_in_a_projection_has_that_layers_certificate():
    net, z = nn.Sequential(nn.Linear(3, 4), ts.Projection(ts.Box(0.0), ts.Hyperplane(1.0, 1.0))), torch.randn(2, 3)
    report = ts.certify(net, z)
    assert (report.status, report.covers, report.lipschitz) == ("proved", "output", None)
    assert [(part.name, part.lipschitz) for part in report.networks] == [("1", 1.0)]
    assert ts.audit(net[1], net[0](z), iterations=1).findings["gain"].declared == 1
    assert ts.certify(net.append(nn.Hardtanh(2.0, 3.0, inplace=True)), z).covers == "limit"
    assert ts.certify(net[1], net[0](z)).covers == "output"  # No hook is left on it.


def test_a_confined_network_inside_a_module_stands_for_its_parts():
    images = torch.rand(9, 1, 8, 8)
    safe = ts.imaging.Confined(ts.zoo.MoDL(depth=1), ts.Box(0.0)).calibrate([{"y": images, "target": images}], 0.9)
    report = ts.certify(nn.Sequential(safe), images[:1])
    assert (report.covers, [part.network for part in report.networks]) == ("output", ["Confined"])


def test_audit_leaves_the_keyword_operator_to_the_network():
    y, H = torch.rand(1, 4), ts.Matrix(3 * torch.eye(4))
    assert ts.audit(lambda y, operator: operator.adjoint(y), y, operator=H, iterations=1).gain == pytest.approx(3, 1e-3)
    assert ts.audit(operator=H, x=y, iterations=1).passed
    with pytest.raises(TypeError, match="second argument"):
        ts.audit(ts.zoo.MoDL(), y=y, operator=H)


def test_a_hook_voids_a_restorers_bound():
    model = TINY["firm"]()
    model.register_forward_hook(lambda module, inputs, output: 100 * output)
    report = ts.certify(model, torch.rand(1, 1, 8, 8), 0.05)
    assert (report.covers, report.lipschitz) == ("limit", None)


@pytest.mark.parametrize("constraint", [None, ts.Box(0.2)])
@torch.no_grad()
def test_the_error_bound_is_near_the_true_distance_on_a_weak_problem(constraint):
    model, y = TINY["adaptive"](), BLUR(torch.rand(1, 1, 8, 8))
    network, x0, operators = model.problem(y, 0.01, BLUR, constraint=constraint)
    C, basis = operators["C"], torch.eye(64).view(64, 1, 1, 8, 8)
    M, b = torch.stack([(C(e) - C(0 * e)).flatten() for e in basis]).double(), C(0 * y).flatten().double()
    exact = x0.flatten().double()
    for _ in range(1500):
        exact = (exact - (M @ exact + b) / C.lipschitz).clamp_min(0.2 if constraint else -1e9)
    x = network(x0, **operators)
    error = ts.certify(network, x0, **operators).error_bound
    assert (x.flatten() - exact).norm() - 2e-5 <= error <= 1.5 * (x.flatten() - exact).norm() + 2e-4 * x.norm()


def test_a_sample_of_zeros_has_the_gain_of_the_others():
    y, net = torch.stack([torch.zeros(4), torch.ones(4)]), ts.Unrolled(ts.ForwardBackward(step=0.01, relaxation=1.0), 2)
    assert ts.certify(net, y, C=fit(y)).lipschitz == pytest.approx([1.0, 1.0])
    assert ts.audit(net, y, C=fit(y), iterations=2).gain == pytest.approx(1.0, abs=1e-3)


@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("through_numpy", [False, True])
def test_audit_finds_the_norm_of_a_linear_map(size, through_numpy):
    M = torch.randn(6, 6)
    M = M + M.T if through_numpy else M[:4]
    net = (
        (lambda x, k: torch.from_numpy(np.dot(x.numpy(), M.numpy().T)) * k)
        if through_numpy
        else lambda x, k: k * x @ M.T
    )
    found = ts.audit(net, size * torch.randn(2, 6), k=3.0)
    assert found.gain == pytest.approx(3 * float(torch.linalg.matrix_norm(M, 2)), rel=0.01)
    assert (found.evidence, found.spectral_radius) == ("measured", None)


@pytest.mark.parametrize("depth", [3, None])
def test_the_spectral_radius_is_that_of_the_dense_matrix(depth):
    H, method = torch.randn(9, 5).double(), ts.ForwardBackward(step=0.02, relaxation=1.0)
    net = ts.Equilibrium(method, tol=1e-9) if depth is None else ts.Unrolled(method, depth)
    found = ts.audit(
        net, torch.zeros(1, 5).double(), C=ts.LeastSquares(ts.Matrix(H), torch.randn(1, 9).double()), iterations=5
    )
    assert found.spectral_radius == pytest.approx(
        float(torch.linalg.eigvalsh(torch.eye(5) - 0.02 * H.T @ H).abs().max())
    )
    assert found.passed and found.gain <= found.findings["gain"].declared * 1.001


def test_audit_refutes_a_bound_that_rests_on_a_false_declaration():
    y, liar = torch.randn(1, 4), ts.CustomForward(lambda x: -0.5 * x, lipschitz=0.5, is_subdifferential=True)
    found = ts.audit(ts.Equilibrium(ts.ForwardBackward(C=liar), tol=1e-6), y, C=fit(y), iterations=3)
    assert not found.passed and found.gain == pytest.approx(2.0, rel=0.01)


def test_audit_leaves_a_network_as_it_was():
    net, x = nn.Sequential(nn.BatchNorm1d(4), nn.Dropout(0.5)), torch.randn(8, 4)
    state = torch.get_rng_state()
    assert ts.audit(net, x, iterations=2).gain < 10
    assert torch.equal(state, torch.get_rng_state()) and net[0].num_batches_tracked == 0 and net[0].weight.grad is None


def test_a_report_names_only_the_terms_and_the_method_that_were_used():
    y = torch.linspace(0, 1, 12).view(1, 1, 12)
    report = ts.certify(ts.Unrolled(ts.CondatVu(B=ts.L1(0.1), L=ts.Gradient()), 2), y, C=fit(y))
    assert report.problem == "0 ∈ L*B(Lx) + Cx" and "is cocoercive: α = 1" in str(report)
    assert ts.certify(ts.Projection(ts.Simplex()), y).method == "a closed form"
    assert ts.certify(ts.Projection(ts.Simplex(), ts.L2Ball(0.5)), y).method == "DouglasRachford"
