import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchsplit as ts
from tests.iterations.problems import box, data, minimiser


def rotation():
    return ts.Affine(torch.tensor([[0.0, -1.0], [1.0, 0.0]]), torch.zeros(2))


class OnlyForward(ts.MonotoneOperator):
    cocoercivity = 1.0

    def forward(self, x):
        return x


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ts.ForwardBackward(C=rotation()), r"only Lipschitz. Use Tseng"),
        (lambda: ts.CondatVu(B=ts.L1(1.0), C=rotation()), r"only Lipschitz. Use CombettesPesquet"),
        (lambda: ts.ForwardBackward(C=ts.L1(1.0)), r"L1 is not single-valued. Use DouglasRachford"),
        (lambda: ts.Tseng(Q=ts.L1(1.0)), r"L1 is not single-valued. Use DouglasRachford"),
        (lambda: ts.DouglasRachford(A=OnlyForward()), r"has none. Pass it as C to ForwardBackward"),
        (lambda: ts.CondatVu(B=ts.L1(1.0), D=ts.L1(1.0)), r"Use SaddleSplitting"),
        (lambda: ts.ForwardBackward()(torch.ones(1, 2), C=rotation()), r"Use Tseng"),
        (lambda: ts.ForwardBackward(A=ts.L1(1.0))(torch.ones(1, 2), A=ts.L1(1.0)), r"both in its constructor"),
        (lambda: ts.ChambollePock()(torch.ones(1, 2)), r"needs B"),
        (lambda: ts.ChambollePock(B=[ts.L1(1.0)], L=[ts.Identity()] * 2)(torch.ones(1, 2)), r"lists of one length"),
        (lambda: ts.ForwardBackward(step=torch.ones(3))(torch.ones(2, 3)), r"shape \(batch,\)"),
        (lambda: ts.ForwardBackward(step=-1.0), r"0 < step"),
        (lambda: ts.ForwardBackward(step=float("nan")), r"0 < step"),
        (lambda: ts.ForwardBackward()(torch.tensor(1.0)), r"Dimension 0"),
    ],
)
def test_unfit_input_is_refused_with_a_remedy(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ts.ForwardBackward(A=torch.nn.ReLU()), r"needs a MonotoneOperator as A"),
        (lambda: ts.ChambollePock(L=torch.eye(2)), r"Matrix\(M\)"),
        (lambda: ts.ForwardBackward()(torch.ones(1, 2), B=ts.L1(1.0)), r"takes the operators A, C"),
        (lambda: ts.ForwardBackward()(torch.ones(1, 2, dtype=torch.int64)), r"floating-point"),
        (lambda: ts.ForwardBackward(step="auto"), r"step must be None"),
    ],
)
def test_a_wrong_type_is_named(build, message):
    with pytest.raises(TypeError, match=message):
        build()


def test_lists_make_several_composite_terms():
    d = data()
    method = ts.CondatVu(B=[d.l1(), box()], L=[ts.Matrix(d.L), ts.Identity()], C=d.fit())
    solution = ts.solve(method, d.zeros(), tol=1e-9)
    x, dual = minimiser(composite="l1", boxed=True)
    assert_close(solution.x, x, atol=1e-5, rtol=0)
    assert isinstance(solution.dual, list)
    assert_close(solution.dual[0], dual, atol=1e-5, rtol=0)


def test_each_sample_may_have_its_own_step():
    d, steps = data(), torch.tensor([0.05, 0.1, 0.2], dtype=torch.float64)
    x = ts.ForwardBackward(A=d.l1(), C=d.fit(), step=steps, relaxation=1)(d.zeros())
    assert_close(x, d.soft(-steps[:, None] * d.gradient(d.zeros()), steps[:, None]))


@given(st.floats(-20, 20), st.floats(-20, 20), st.floats(0.1, 1.99))
def test_learnable_steps_make_room_for_a_fixed_relaxation(raw, dual_raw, relaxation):
    d = data()
    method = ts.CondatVu(B=d.l1(), L=ts.Matrix(d.L), C=d.fit(), relaxation=relaxation)
    method.load_state_dict({"step.raw": torch.tensor(raw), "dual_step.raw": torch.tensor(dual_raw)}, strict=False)
    tau, sigma, _ = method.bind(d.zeros()).steps
    room = 1 / tau - sigma * torch.linalg.matrix_norm(d.L, 2) ** 2
    assert 0 < relaxation < 2 - torch.linalg.matrix_norm(d.H, 2) ** 2 / (2 * room)  # Condat 2013, Theorem 3.1


def test_a_learnable_step_makes_room_for_a_fixed_dual_step():
    d = data()
    method = ts.ChambollePock(A=d.fit(), B=d.l1(), L=ts.Matrix(d.L), dual_step=40.0)
    with torch.no_grad():
        method.step.raw.fill_(50)
    assert 0.9 < method.bind(d.zeros()).steps.step * 40 * torch.linalg.matrix_norm(d.L, 2) ** 2 < 1


def test_condats_wider_range_is_accepted_and_no_more():
    fit = ts.LeastSquares(ts.Identity(), torch.ones(1, 2))
    ts.CondatVu(B=ts.L1(1.0), C=fit, step=0.1, dual_step=9.4).bind(torch.zeros(1, 2))
    with pytest.raises(ValueError, match=r"dual_step < 9\.5"):
        ts.CondatVu(B=ts.L1(1.0), C=fit, step=0.1, dual_step=9.6).bind(torch.zeros(1, 2))
