import json

import pytest
import torch

import torchsplit as ts
from tests.iterations.problems import data, minimiser
from tests.iterations.table import every_method
from torchsplit.spaces import as_vector, norm


def names(report):
    return {item["name"] for item in report.conclusions}


@every_method
def test_every_method_has_a_certificate_whose_error_bound_is_true(case):
    d = data()
    net, x0 = ts.Unrolled(case.method(), 5), case.start(d.zeros())
    report = ts.certify(net, x0, **case.operators(d))
    assert json.loads(json.dumps(report, allow_nan=False)) == report.to_dict()
    assert "Combettes 2024" in str(report)
    assert report.status != "unknown"
    assert "convergence" in names(report)
    assert all(0 < margin < 1 for margin in report.margins.values())
    if report.error_bound is not None:
        error = norm(as_vector(net(x0, **case.operators(d))) - as_vector(case.reference()[0]))
        assert (error <= torch.tensor(report.error_bound) + 1e-6).all()


def test_the_values_are_those_of_the_dense_matrix():
    d = data()
    report = ts.certify(ts.Equilibrium(ts.ForwardBackward(A=d.l1(), step=0.2), tol=1e-3), d.zeros(), C=d.fit())
    largest, *_, smallest = torch.linalg.svdvals(d.H).tolist()
    values = {item["statement"]: item for item in report.hypotheses}
    assert report.status == "proved"
    assert values["C = LeastSquares is cocoercive"]["value"] == pytest.approx(largest**-2)
    assert values["step is in range as checked at each call"]["limit"] == pytest.approx(2 / largest**2)
    assert report.margins["step"] == pytest.approx(1 - 0.1 * largest**2)
    assert report.lipschitz == pytest.approx(1 / smallest)
    assert max(report.error_bound) < 0.02
    assert names(report) == {"unique_solution", "convergence", "error_bound", "lipschitz"}


def test_the_lipschitz_bound_holds_and_is_attained():
    d = data()
    prior = ts.Affine(2 * torch.eye(5, dtype=torch.float64), torch.zeros(5, dtype=torch.float64))
    net = ts.Equilibrium(ts.ForwardBackward(A=prior), tol=1e-10)
    bound = ts.certify(net, d.zeros(), C=d.fit()).lipschitz
    gain = torch.linalg.matrix_norm(torch.linalg.solve(d.H.T @ d.H + 2 * torch.eye(5), d.H.T), 2)
    assert gain <= bound < 1.05 * gain


def test_total_variation_denoising_is_firmly_nonexpansive_without_an_error_bound():
    y = torch.rand(1, 1, 6, 6)
    net = ts.Equilibrium(ts.CondatVu(B=ts.L1(0.1), L=ts.Gradient()))
    report = ts.certify(net, y, C=ts.LeastSquares(ts.Identity(), y))
    assert (report.lipschitz, report.error_bound) == (1.0, None)
    assert "firmly nonexpansive and Lipschitz in the measurement" in str(report)


def test_without_strong_monotonicity_a_solution_must_exist():
    report = ts.certify(ts.DouglasRachford(A=ts.Box(0, 1), B=ts.Box(2, 3)), torch.zeros(1, 2))
    assert names(report) == {"convergence"}
    assert "if one exists" in str(report)
    assert any("must exist" in note for note in report.notes)


def test_a_users_word_is_declared_and_a_users_denoiser_unknown():
    class Mine(ts.MonotoneOperator):
        cocoercivity = 1.0

        def forward(self, x):
            return x

    d = data()
    declared = ts.certify(ts.ForwardBackward(A=d.l1(), C=Mine()), d.zeros())
    assert declared.status == "declared"
    assert [item["evidence"] for item in declared.hypotheses[:2]] == ["proved", "declared"]
    assert {item["evidence"] for item in declared.conclusions} == {"declared"}
    unknown = ts.certify(ts.ForwardBackward(A=ts.learned.PlugAndPlay(torch.nn.Tanh()), C=d.fit()), d.zeros())
    assert (unknown.status, unknown.conclusions, unknown.error_bound) == ("unknown", [], None)


def test_an_untied_stack_gets_only_what_is_true_of_it():
    d = data()
    net = ts.Unrolled([ts.ForwardBackward(A=ts.L1(weight), step=weight) for weight in (0.1, 0.2, 0.3)])
    report = ts.certify(net, d.zeros(), C=d.fit())
    assert names(report) == {"unique_solution", "last_layer_convergence", "nonexpansive", "error_bound", "lipschitz"}
    assert "untied" in str(report)
    assert (norm(net(d.zeros(), C=d.fit()) - minimiser(l1=True)[0]) <= torch.tensor(report.error_bound)).all()


@pytest.mark.parametrize(
    "method", [lambda d: ts.Tseng(Q=d.fit()), lambda d: ts.Inertial(ts.ForwardBackward(C=d.fit()))]
)
def test_a_map_that_is_only_fejer_monotone_is_not_called_nonexpansive(method):
    assert "nonexpansive" not in names(ts.certify(ts.Unrolled(method(data()), 3), data().zeros()))


def near():
    return ts.SquaredL2(center=torch.tensor([[1.0, 2.0, 3.0]]))


@pytest.mark.parametrize(
    ("terms", "solvable"),
    [
        ({"B": ts.Point(5.0)}, False),
        ({"B": [ts.L1(), ts.Point(5.0)], "D": [ts.SquaredL2(), None]}, False),
        ({"B": ts.Point(5.0), "D": ts.Huber().inverse()}, False),
        ({"B": ts.Shifted(ts.SquaredL2(torch.tensor(0.0)).inverse(), center=5.0)}, False),
        ({"B": [ts.Point(5.0), 2 * ts.L2()], "D": [ts.SquaredL2(), None]}, True),
    ],
)
def test_a_solution_is_not_promised_where_the_domains_do_not_meet(terms, solvable):
    report = ts.certify(ts.CondatVu(A=ts.Box(0, 1), C=near(), **terms), torch.zeros(1, 3))
    assert ("unique_solution" in names(report)) == solvable
    assert report.error_bound is None


def blurred(**options):
    return ts.LeastSquares(ts.Blur(torch.ones(2, 2)), torch.ones(1, 1, 2, 2), **options)


def rough_network():
    return ts.learned.FirmMLP(3, depth=1, tolerance=0.5)


@pytest.mark.parametrize(
    ("method", "status"),
    [
        (lambda: ts.ProximalPoint(blurred(max_iter=1)), "unknown"),
        (lambda: ts.ChambollePock(B=[ts.L1(), 2 * blurred(tolerance=0.5)]), "unknown"),
        (lambda: ts.Euler(ts.Yosida(rough_network(), 3.0)), "unknown"),
        (lambda: ts.Inexact(ts.Euler(ts.Yosida(rough_network(), 3.0))), "unknown"),
        (lambda: ts.Inexact(ts.ProximalPoint(blurred(max_iter=1))), "unknown"),
        (lambda: ts.ADMM(B=ts.L1(), L=ts.Gradient()), "unknown"),
        (lambda: ts.Inexact(ts.ChambollePock(A=rough_network(), B=blurred(tolerance=0.5))), "proved"),
        (lambda: ts.Euler(blurred(max_iter=1)), "proved"),
        (lambda: ts.ProximalPoint(ts.LeastSquares(ts.Identity(), torch.ones(1, 1, 3, 3), max_iter=1)), "proved"),
        (lambda: ts.ProximalADMM(B=ts.L1(), L=ts.Gradient()), "proved"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_resolvent_that_is_cut_short_is_outside_the_theorem(method, status):
    report = ts.certify(method(), torch.zeros(1, 1, 3, 3))
    assert report.status == status
    assert bool(report.conclusions) == (status == "proved")


def test_nan_in_a_weight_certifies_nothing():
    prior, y = ts.learned.Ridge(1, filters=2, kernel_size=3), torch.ones(1, 1, 4, 4)
    prior.B.membership.data[0, 0] = torch.nan
    report = ts.certify(ts.ForwardBackward(A=ts.SquaredL2(), C=prior), y)
    assert (report.status, report.conclusions) == ("unknown", [])


def test_a_sum_without_a_resolvent_is_maximal_only_on_the_users_word():
    method = ts.ADMM(A=ts.Box(0, 1) + ts.Box(2, 3) + near(), B=ts.Huber(), solver=lambda v, *_: v)
    report = ts.certify(method, torch.zeros(1, 3))
    assert [item["evidence"] for item in report.hypotheses if "A = Sum is maximally" in item["statement"]] == [
        "declared"
    ]
    assert report.error_bound is None


def test_a_users_subclass_inherits_no_proof():
    class Louder(ts.Unrolled):
        def forward(self, x0):
            return 10 * super().forward(x0)

    class Silent(ts.ForwardBackward):
        pass

    class Outspoken(ts.ForwardBackward):
        averaged = True

    x = torch.zeros(1, 3)
    assert ts.certify(Louder(ts.ForwardBackward(C=near()), 1), x).status == "declared"
    assert "nonexpansive" not in names(ts.certify(ts.Unrolled(Silent(C=near()), 1), x))
    assert "nonexpansive" in names(ts.certify(ts.Unrolled(Outspoken(C=near()), 1), x))


def test_anything_else_is_refused():
    with pytest.raises(TypeError, match="not a builtin_function"):
        ts.certify(torch.relu, torch.zeros(1, 2))
    assert ts.certify(torch.nn.Linear(2, 2), torch.zeros(1, 2)).status == "unknown"


def test_a_restorer_is_nonexpansive_only_if_its_prior_ignores_the_measurement():
    y, firm, adaptive = torch.rand(1, 1, 8, 8), ts.load("firm-gray"), ts.load("adaptive-gray")
    assert ts.certify(firm, y, sigma=0.1).lipschitz == 1.0
    assert ts.certify(adaptive, y, sigma=0.1, guide=torch.rand_like(y)).lipschitz == 1.0
    assert ts.certify(adaptive, y, sigma=0.1).lipschitz is None
