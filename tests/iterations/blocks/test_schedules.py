import json
from itertools import islice

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchsplit as ts
from tests.iterations.blocks import systems
from tests.iterations.blocks.systems import assert_solves, flat, projective, saddle, start

SCHEDULES = {
    "all": "all",
    "cyclic": "cyclic",
    "random": ts.RandomSchedule(2, seed=1),
    "greedy": "greedy",
    "all-late": ts.DelayedSchedule("all", 3),
    "greedy-late": ts.DelayedSchedule(ts.GreedySchedule(2), 2, seed=4),
}
every_schedule = pytest.mark.parametrize("schedule", SCHEDULES.values(), ids=SCHEDULES)
both_methods = pytest.mark.parametrize("method", [projective, saddle])
quiet = pytest.mark.filterwarnings("ignore::torchsplit.ConvergenceWarning")


@both_methods
@every_schedule
def test_agrees_with_cvxpy(method, schedule):
    assert_solves(ts.solve(method(schedule=schedule), start(), tol=5e-5, max_iter=5000), method)


@quiet
@every_schedule
@torch.no_grad()
def test_follows_the_papers_loops_and_replays(schedule):
    gamma, mu, rho, sigma = [0.3, 0.5, 0.4], [1.1, 0.6, 0.7], [0.9, 0.5, 1.2], [0.8, 2.0, 0.4]
    steps = {"step": gamma, "dual_step": sigma, "relaxation": 1.4}
    for make, loop in [
        (lambda s: projective(schedule=s, **steps), lambda r: systems.projective_loop(gamma, sigma, 1.4, r)),
        (
            lambda s: saddle(1.0, schedule=s, B_step=mu, D_step=rho, **steps),
            lambda r: systems.saddle_loop(1.0, gamma, mu, rho, sigma, 1.4, r),
        ),
    ]:
        recorded = ts.solve(make(schedule), start(), tol=0, max_iter=15).schedule
        rounds = [] if recorded is None else json.loads(json.dumps(recorded.rounds))
        iterates = ts.Unrolled(make(schedule), 15).iterates(start())
        assert_close([flat(x) for x in iterates], list(islice(loop(rounds), 15)), atol=1e-10, rtol=0)
        if rounds:
            replay = ts.Unrolled(make(ts.RecordedSchedule(rounds)), 15).iterates(start())
            assert_close(replay, iterates, atol=0, rtol=0)


class Stubborn(ts.Schedule):
    def pick(self, iteration, blocks, scores):
        return blocks[:1] if iteration % 3 else []


@given(st.integers(1, 7), st.integers(0, 7), st.integers(1, 4), st.integers(1, 9), st.integers(0, 99))
def test_every_schedule_meets_the_assumptions(m, p, size, window, seed):
    for schedule in (
        ts.Schedule(),
        ts.CyclicSchedule(size),
        ts.RandomSchedule(size, window=window, seed=seed),
        ts.GreedySchedule(size, window=window),
        ts.DelayedSchedule(ts.RandomSchedule(size), window, seed=seed),
        Stubborn(window=window),
    ):
        (R, T), last, rounds = schedule.bounds(m, p), [0] * (m + p), []
        for n in range(40):
            rounds.append(dict(schedule.round(n, last, m, lambda: torch.arange(m + p))))
            last = [n if j in rounds[n] else at for j, at in enumerate(last)]
        assert rounds[0] == dict.fromkeys(range(m + p), 0)
        assert all(
            min(r) < m and (not p or max(r) >= m) and 0 <= min(r.values()) <= max(r.values()) <= T for r in rounds
        )
        assert all(len(set().union(*rounds[n : n + R])) == m + p for n in range(41 - R))
        assert window == R or schedule.window is None


def test_a_schedule_that_would_starve_blocks_still_converges():
    assert_solves(ts.solve(projective(schedule=Stubborn(window=4)), start(), tol=5e-5, max_iter=5000), projective)


@quiet
def test_each_option_of_a_schedule_has_its_effect():
    def rounds(schedule):
        return ts.solve(projective(schedule=schedule), start(), max_iter=8).schedule.rounds

    assert rounds("cyclic")[1:5] == [[(0, 0), (3, 0)], [(1, 0), (4, 0)], [(2, 0), (5, 0)], [(0, 0), (3, 0)]]
    assert [j for j, _ in rounds(ts.CyclicSchedule(2))[2]] == [0, 2, 3, 5]
    assert rounds("random") == rounds(ts.RandomSchedule(seed=0)) != rounds(ts.RandomSchedule(seed=1))
    assert rounds("greedy") != rounds("cyclic")
    assert ts.RecordedSchedule(rounds(ts.DelayedSchedule("cyclic", 2))).bounds(3, 3) == (3, 2)


def test_old_results_cannot_fake_a_stop():
    everything = [(j, 0) for j in range(6)]
    frozen = ts.RecordedSchedule([everything] + [[(0, 0), (3, 0)]] * 100)
    with pytest.warns(ts.ConvergenceWarning):
        assert ts.solve(projective(schedule=frozen), start(), tol=1e-2, max_iter=100).residual.min() > 0.05


@quiet
@pytest.mark.parametrize("wrap", [lambda method: method, ts.Haugazeau, ts.Inertial])
def test_the_residual_evaluates_no_block(wrap):
    calls = []
    B = [ts.CustomResolvent(lambda u, step, n=n: calls.append(n) or (u + step * n) / (1 + step)) for n in range(10)]
    method = wrap(ts.BlockProjectiveSplitting(B=B, schedule="cyclic"))
    ts.Equilibrium(method, 1e-6, max_iter=21, check_every=1)([torch.ones(1, 2)])
    assert len(calls) == 10 + 20 + 10  # The first iteration, the others, and the last update of the answer.


@both_methods
@torch.no_grad()
def test_haugazeau_with_stale_cuts_moves_away_from_its_start_and_never_past_the_solution(method):
    limit = ts.solve(method(), start(), tol=1e-7).state
    plan = ts.Haugazeau(method(schedule=ts.DelayedSchedule("random", 2))).bind(start())
    state, reached = plan.start(start()), 0
    for _ in range(80):
        state = plan.advance(state)
        assert ((state.point.norm(dim=1) >= reached - 1e-12) & (state.point.norm(dim=1) <= limit.norm(dim=1))).all()
        reached = state.point.norm(dim=1)
    assert ((state.point - limit).norm(dim=1) < 0.6 * limit.norm(dim=1)).all()


def test_gradients_pass_through_a_schedule_with_delays():
    def make(target, schedule):
        B = [ts.SquaredL2(center=row[None]) for row in target]
        return ts.BlockProjectiveSplitting([ts.L1(0.1)], B, schedule=schedule)

    target, x0 = torch.randn(3, 2, dtype=torch.float64, requires_grad=True), [torch.ones(1, 2, dtype=torch.float64)]
    late = ts.DelayedSchedule("cyclic", 1)
    for checkpoint in (False, True):
        net = lambda t, checkpoint=checkpoint: ts.Unrolled(make(t, late), 6, checkpoint=checkpoint)(x0)[0]  # noqa: E731
        assert torch.autograd.gradcheck(net, (target,), fast_mode=True)
    x = ts.solve(make(target, late), x0, tol=1e-7).x[0]
    assert_close(torch.autograd.grad(x.sum(), target)[0], (x != 0).expand(3, 2).double() / 3, atol=1e-5, rtol=0)


@quiet
def test_a_schedule_runs_on_the_meta_device_and_is_never_compiled(monkeypatch):
    method = ts.BlockProjectiveSplitting(B=[ts.L1(0.1), ts.Box(0, 1)], schedule=ts.DelayedSchedule("random", 2))
    assert ts.Unrolled(method, 4)([torch.empty(2, 3, device="meta")])[0].is_meta
    monkeypatch.setattr(torch, "compile", lambda *_, **__: pytest.fail("compiled"))
    ts.solve(ts.Inertial(method), [torch.ones(1, 2**14)], max_iter=2, compile=True)


class Stray(ts.Schedule):
    def pick(self, iteration, blocks, scores):
        return [7]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "sometimes", "one of all, cyclic, random, greedy"),
        (lambda: ts.CyclicSchedule(0), "size must be an integer"),
        (lambda: ts.RandomSchedule(window=0), "window must be an integer"),
        (lambda: ts.DelayedSchedule("all", -1), "max_delay must be an integer"),
        (lambda: ts.DelayedSchedule(ts.DelayedSchedule("all", 1), 1), "delays of its own"),
        (lambda: ts.RecordedSchedule([]), "first round"),
        (lambda: ts.RecordedSchedule([[(0, 0), (1, 1)]]), "first round"),
        (lambda: ts.RecordedSchedule([[(0, 0)], [(1, 0)]]), "beyond the 1"),
        (lambda: ts.RecordedSchedule([[(0, 0)], [(0, -1)]]), "A delay must be"),
        (lambda: ts.RecordedSchedule([[(0, 0), (1, 0)]]), "recorded with 2 blocks, but the problem has 6"),
        (Stray, r"Stray picked \[7\]"),
    ],
)
def test_a_bad_schedule_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        ts.Unrolled(projective(schedule=make()), 2)(start())
