import cvxpy as cp
import pytest
import torch
from torch.testing import assert_close

import torchsplit as ts
from tests.iterations.blocks.systems import projective, saddle, start
from tests.iterations.problems import box, data, minimiser
from torchsplit.spaces import Blocks

pytestmark = pytest.mark.filterwarnings("error::torchsplit.ConvergenceWarning")
double = torch.float64


def iterates(method, x0, depth=6):
    return [x[0] if isinstance(x, list) else x for x in ts.Unrolled(method, depth).iterates(x0)]


def test_one_block_of_each_kind_is_projective_splitting():
    d, steps = data(), {"step": 0.7, "dual_step": 1.3, "relaxation": 1.5}
    blocks = ts.BlockProjectiveSplitting([d.fit()], [d.l1()], {(0, 0): ts.Matrix(d.L)}, **steps)
    plain = ts.ProjectiveSplitting(d.fit(), d.l1(), ts.Matrix(d.L), **steps)
    assert_close(iterates(blocks, [d.zeros()]), iterates(plain, d.zeros()))


# Remark 10.8. A special case is the projection at one relaxation, which lies in ]0, 2[.


@pytest.mark.parametrize("with_idle_dual", [False, True])
def test_saddle_splitting_without_Q_is_forward_backward(with_idle_dual):
    d = data()
    alpha = float(d.fit().cocoercivity)
    idle = {"B": [ts.Zero()], "L": {(0, 0): ts.Matrix(0 * d.L)}} if with_idle_dual else {}
    method = ts.SaddleSplitting([d.l1()], C=[d.fit()], step=1.5 * alpha, relaxation=1 / (1 - 1.5 / 4), **idle)
    plain = ts.ForwardBackward(d.l1(), d.fit(), step=1.5 * alpha, relaxation=1)
    assert_close(iterates(method, [d.zeros()]), iterates(plain, d.zeros()))


@pytest.mark.parametrize("with_C", [False, True], ids=["Tseng", "half-forward"])
def test_saddle_splitting_with_Q_is_tseng_or_forward_backward_half_forward(with_C):
    d, gamma = data(), 0.2
    S, x = d.S - d.S.T, d.zeros() + 0.4
    C, alpha = (d.gradient, float(d.fit().cocoercivity)) if with_C else (lambda x: 0, float("inf"))
    for _ in range(3):
        a = d.soft(x - gamma * (C(x) + x @ S.T), gamma)
        following = a - gamma * (a - x) @ S.T
        normal = (x - following) / gamma
        depth = ((x - a) * normal).sum(1) - (x - a).square().sum(1) / (4 * alpha)
        steps = {"step": gamma, "relaxation": gamma * normal.square().sum(1) / depth}
        method = ts.SaddleSplitting([d.l1()], C=[d.fit()] if with_C else None, Q=[ts.Affine(S)], **steps)
        assert_close(method([x])[0], following)
        x = following


def test_saddle_splitting_takes_the_explicit_terms_on_the_dual_side_too():
    d = data()
    method = ts.SaddleSplitting([d.l1()], BC=[0.5 * d.fit()], BQ=[0.5 * d.fit()])
    assert_close(ts.solve(method, [d.zeros()], tol=1e-6, max_iter=5000).x[0], minimiser(l1=True)[0], atol=1e-4, rtol=0)


def test_saddle_splitting_solves_the_problem_of_the_multivariate_forward_backward_forward_method():
    d = data()
    method = ts.SaddleSplitting([box()], [d.l1()], {(0, 0): ts.Matrix(d.L)}, Q=[d.fit()], D=[ts.SquaredL2()])
    solution = ts.solve(method, [d.zeros()], tol=1e-7, max_iter=5000)
    assert_close((*solution.x, *solution.dual), minimiser(composite="huber", boxed=True), atol=1e-5, rtol=0)


@pytest.mark.parametrize("schedule", ["all", "cyclic"])
def test_a_matrix_game_has_the_value_of_its_linear_program(schedule):
    M = torch.tensor([[0.0, 1.0, -0.5], [-1.0, 0.0, 1.0], [0.8, -1.0, 0.2]], dtype=double)
    p, value = cp.Variable(3, nonneg=True), cp.Variable()
    cp.Problem(cp.Minimize(value), [M.T.numpy() @ p <= value, cp.sum(p) == 1]).solve()
    game = ts.minimax(
        lambda u, v: (u[0] @ M * v[0]).sum(1), [ts.Simplex()], [ts.Simplex()], lipschitz=2.0, schedule=schedule
    )
    with torch.inference_mode(schedule == "all"):
        solution = ts.solve(game, [torch.zeros(1, 3, dtype=double)] * 2, tol=1e-5)
    assert solution.dual is None
    assert_close(solution.x[0][0], torch.tensor(p.value), atol=1e-3, rtol=0)
    assert (M @ solution.x[1][0]).min() > value.value - 1e-3


def test_a_games_equilibrium_is_differentiable_in_its_function():
    def equilibrium(c):
        def F(u, v):
            return ((u[0] - c).square() / 2 + u[0] * v[0] - v[0].square() / 2).sum(1)

        return ts.solve(ts.minimax(F, [None], [None], lipschitz=1.5), [torch.zeros(1, 2)] * 2, tol=1e-5).x[0]

    c = torch.tensor([1.0, -2.0], requires_grad=True)
    assert_close(torch.autograd.grad(equilibrium(c).sum(), c)[0], torch.full((2,), 0.5), atol=1e-3, rtol=0)


@pytest.mark.parametrize("kind", [ts.BlockProjectiveSplitting, ts.SaddleSplitting])
def test_blocks_may_be_complex_images_and_a_row_may_be_a_stack(kind):
    y, z = torch.randn(2, 1, 3, 4, dtype=torch.complex128), torch.randn(2, dtype=double)
    L = ts.Stack([ts.Gradient(), ts.Identity()])
    B = ts.Product([ts.L1(0.2), ts.L1(0.1)])
    method = kind([ts.SquaredL2(center=y), ts.SquaredL2(center=z)], [B], {(0, 0): L})
    x = ts.solve(method, [torch.zeros_like(y), torch.zeros_like(z)], tol=1e-4, max_iter=2000).x
    assert_close(x, [ts.solve(ts.ChambollePock(ts.SquaredL2(center=y), B, L), y).x, z], atol=5e-3, rtol=0)


@pytest.mark.parametrize(("method", "count"), [(projective, 7), (saddle, 13)])
def test_each_block_learns_its_own_steps(method, count):
    net = ts.Unrolled(method(), 5)
    sum(t.sum() for t in net(start())).backward()
    assert len({float(p.grad) for p in net.parameters() if p.grad != 0}) == count


def test_the_steps_of_absent_dual_blocks_get_a_gradient_of_zero():
    d = data()
    net = ts.Unrolled(ts.SaddleSplitting([d.l1()], C=[d.fit()]), 2)
    net([d.zeros()])[0].sum().backward()
    assert sorted(bool(p.grad == 0) for p in net.parameters()) == [False, False, True, True, True]


@pytest.mark.parametrize("method", [projective, lambda **options: saddle(1.0, **options)], ids=["projective", "saddle"])
@torch.no_grad()
def test_stale_cuts_and_the_smooth_map_are_fejer_monotone_whatever_the_parameters(method):
    solution = ts.solve(method(), start(), tol=1e-9, max_iter=5000).state
    for spread in (3.0, 1e9):
        iteration = method(schedule=ts.DelayedSchedule("random", 3))
        for parameter in iteration.parameters():
            parameter.copy_(spread * torch.randn(()))
        plan = iteration.bind(start())
        state = plan.resume(solution + torch.randn_like(solution))
        for _ in range(12):
            z, state = state.point, plan.advance(state)
            assert ((state.point - solution).norm(dim=1) <= (z - solution).norm(dim=1) + 1e-8).all()
            after, before = (((u - solution) ** 2 / plan.system.steps).sum(1) for u in (plan.smooth_update(z), z))
            assert (after <= before + 1e-8).all()


@pytest.mark.parametrize("kind", [ts.BlockProjectiveSplitting, ts.SaddleSplitting])
@pytest.mark.parametrize("size", [1e-4, 1e4])
def test_a_badly_scaled_problem_converges_untuned_and_is_fejer_monotone_in_its_metric(kind, size):
    d = data()
    shards = zip(d.H.split(4), d.y.split(4, 1), strict=True)
    method = kind([ts.L1(size * d.weight)], [ts.LeastSquares(ts.Matrix(H), y, weight=size) for H, y in shards])
    solution = ts.solve(method, [d.zeros()], tol=1e-7)
    assert_close(solution.x[0], minimiser(l1=True)[0], atol=1e-4, rtol=0)
    plan = method.bind([d.zeros()])
    state = plan.start(Blocks([d.zeros()]))
    for _ in range(10):
        before, state = state.point - solution.state, plan.advance(state)
        assert (
            plan.inner(state.point - solution.state, state.point - solution.state) < plan.inner(before, before)
        ).all()


def test_the_limits_of_saddle_splitting_are_the_papers():
    d = data()
    terms = {"C": [ts.SquaredL2(2.0), None], "Q": [None, ts.SquaredL2(3.0)], "R": ts.Product([ts.SquaredL2(0.25)] * 2)}
    terms |= {"BQ": [ts.SquaredL2(5.0)], "DC": [ts.SquaredL2(8.0)], "L": {(0, 1): ts.Identity()}}
    limits = {"step": [1 / 2.25, 1 / 5.25], "B_step": [1 / 7], "D_step": [1 / 2]}
    for name, values in limits.items():
        ts.SaddleSplitting(**terms, **{name: [0.999 * v for v in values]}).bind([d.zeros()] * 2)
        for j, value in enumerate(values):
            steps = [1.001 * value if at == j else None for at in range(len(values))]
            with pytest.raises(ValueError, match=f"block {j} of SaddleSplitting.*0 < {name} < {str(value)[:5]}"):
                ts.SaddleSplitting(**terms, **{name: steps}).bind([d.zeros()] * 2)


@pytest.mark.parametrize("steps", [{"step": 1e-7}, {"dual_step": 1e7}, {"step": [None, 1e-7, None]}])
def test_a_tiny_step_cannot_fake_a_stop(steps):
    with pytest.warns(ts.ConvergenceWarning):
        ts.solve(projective(**steps), start(), tol=1e-2, max_iter=30)


def test_a_certificate_gives_the_window_and_the_delay():
    method = saddle(schedule=ts.DelayedSchedule(ts.RandomSchedule(window=7), 5), max_delay=11)
    lines = str(ts.certify(ts.Equilibrium(method), start())).splitlines()
    for words, value in [("Assumption 9.11", "7"), ("Assumption 9.12", "5"), ("on an executor", "11")]:
        assert any(words in line and value in line.split(words)[1] for line in lines)
    assert any("BC = Product is cocoercive" in line for line in lines)


l1, one, x = ts.L1(0.1), ts.Identity(), torch.zeros(1, 2)
skew = ts.Affine(torch.tensor([[0.0, 1.0], [-1.0, 0.0]]))


@pytest.mark.parametrize(
    ("arguments", "x0", "message"),
    [
        ({"B": [l1]}, x, r"Pass \[x0\]"),
        ({"B": l1}, [x], "needs a list as B"),
        ({"B": []}, [x], "an empty list"),
        ({"B": [l1, "l2"]}, [x], r"MonotoneOperator as B\[1\]"),
        ({"A": [l1, l1]}, [x], "2 operators as A, but the start has 1"),
        ({"B": [l1]}, [x, x], "needs L, a dict"),
        ({"B": [l1], "L": [one]}, [x], "L must be a dict"),
        ({"B": [l1], "L": {0: one}}, [x], r"a pair \(k, i\)"),
        ({"B": [l1], "L": {(0, 0): torch.eye(2)}}, [x], "ts.Matrix"),
        ({"B": [l1], "L": {(0, 0): one, (1, 0): one}}, [x, x], r"the key \(1, 0\)"),
        ({"B": [l1, l1], "L": {(0, 0): one}}, [x], "nothing reaches dual block 1"),
        ({"B": [l1], "L": {(0, 0): one, (0, 1): one}}, [x, torch.zeros(1, 3)], r"L\[0, 1\] gives the shape"),
        ({"B": [l1], "L": {(0, 0): ts.Matrix(torch.eye(3))}}, [x], r"in block L\[0, 0\]"),
        ({"B": [l1, ts.SquaredL2(center=torch.ones(3))]}, [x], r"in block B\[1\]"),
        ({"B": [ts.CustomResolvent(lambda u, step: 1 / 0)]}, [x], r"in block B\[0\]"),
        ({"A": [l1, l1]}, [x, x.double()], "share a device and a precision"),
        ({"B": [l1, l1], "D": [l1]}, [x], "B has 2, D has 1"),
        ({"C": [skew]}, [x], r"only Lipschitz. Give it as Q\[0\]"),
        ({"BQ": [l1]}, [x], r"evaluates BQ\[0\]"),
        ({"A": [l1], "step": [1.0, 1.0]}, [x], "2 values of step, but 1"),
        ({"A": [l1], "step": [-1.0]}, [x], "range"),
        ({"A": [l1], "max_delay": -1}, [x], "max_delay must be"),
        ({"A": [l1], "quorum": 0}, [x], "quorum must be"),
        ({"A": [l1], "timeout": 0}, [x], "timeout must be"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, x0, message):
    with pytest.raises((TypeError, ValueError, ZeroDivisionError), match=message):
        ts.SaddleSplitting(**arguments)(x0)


def test_a_bad_game_is_refused():
    with pytest.raises(ValueError, match="one value for each sample"):
        ts.minimax(lambda u, v: u[0] * v[0], [None], [None], lipschitz=1.0)([x, x])
    with pytest.raises(TypeError, match="two lists"):
        ts.minimax(torch.add, [], [None], lipschitz=1.0)
    with pytest.raises(ValueError, match="lipschitz"):
        ts.minimax(torch.add, [None], [None], lipschitz=-1.0)


def test_the_block_matrix_has_an_exact_adjoint():
    L, x = projective().L, Blocks([torch.randn_like(t) for t in start()])
    y = Blocks([torch.randn_like(t) for t in L(x)])
    assert_close(ts.spaces.inner(L(x), y), ts.spaces.inner(x, L.adjoint(y)))
