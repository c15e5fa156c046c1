import multiprocessing
import os
import pickle
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close

import torchsplit as ts
from tests.iterations.blocks.systems import assert_solves, projective, saddle, start
from torchsplit.iterations.blocks import wire

quiet = pytest.mark.filterwarnings("ignore::torchsplit.ConvergenceWarning")
SOLVE = {"tol": 5e-5, "max_iter": 20000}
X0 = [torch.zeros(1, 2, dtype=torch.float64)]


def mean_of_three(hook=lambda k: None, **options):
    """``Σ ½‖x − k‖²``, whose solution is 1. ``hook(k)`` runs at each evaluation of block ``k``."""
    B = [ts.CustomResolvent(lambda u, step, k=k: hook(k) or (u + step * k) / (1 + step)) for k in range(3)]
    return ts.BlockProjectiveSplitting(B=B, **options)


def assert_mean(solution):
    assert solution.converged.all()
    assert_close(solution.x[0], X0[0] + 1, atol=1e-3, rtol=0)


def on_a_worker():
    return threading.current_thread() is not threading.main_thread()


def delays(solution):
    return [delay for pairs in solution.schedule.rounds for _, delay in pairs]


class Inline(Executor):
    """An executor of the user's own."""

    def submit(self, function, /, *args):
        future = Future()
        future.set_result(function(*args))
        return future


@pytest.mark.parametrize(("method", "schedule"), [(projective, "all"), (projective, "greedy"), (saddle, "all")])
@quiet
def test_threads_agree_with_cvxpy_and_their_record_replays(method, schedule):
    seen, replayed = [], []
    with ThreadPoolExecutor(3) as pool:
        iteration = method(schedule=schedule, max_delay=3, quorum=2)
        solution = ts.solve(iteration, start(), executor=pool, callback=seen.append, **SOLVE)
    assert_solves(solution, method)
    assert max(delays(solution)) <= 3
    ts.solve(method(schedule=solution.schedule), start(), tol=5e-5, max_iter=49, callback=replayed.append)
    assert_close([p.state for p in replayed], [p.state for p in seen[:6]], atol=1e-12, rtol=0)


def test_the_coordinator_goes_on_without_a_straggler_until_the_bound():
    release, calls, counts = threading.Event(), [], []

    def hook(k):
        calls.append(k)
        if k == 2 and calls.count(2) == 2:
            release.wait(60)

    def callback(progress):
        counts.append(progress.iterations)
        if progress.iterations == 13:  # Block 2 began at iteration 1, counted from 0, so the next one must wait.
            threading.Timer(0.2, release.set).start()

    with ThreadPoolExecutor(4) as pool:
        method = mean_of_three(hook, max_delay=12)
        solution = ts.solve(method, X0, executor=pool, check_every=1, callback=callback, **SOLVE)
    assert_mean(solution)
    assert (3, 12) in solution.schedule.rounds[1]
    assert max(delays(solution)) == 12


def test_no_delay_or_a_full_quorum_is_the_synchronous_solve():
    with ThreadPoolExecutor(2) as pool:
        solution = ts.solve(projective(max_delay=0), start(), executor=pool, tol=1e-3)
        assert_close(solution.x, ts.solve(projective(), start(), tol=1e-3).x, atol=1e-9, rtol=0)
        solution = ts.solve(mean_of_three(quorum=4), X0, executor=pool, **SOLVE)
    assert all(sorted(pairs) == [(j, 0) for j in range(4)] for pairs in solution.schedule.rounds)


@pytest.mark.parametrize("wrap", [ts.Haugazeau, ts.Inertial])
def test_wrappers_run_on_any_executor(wrap):
    solution = ts.solve(wrap(mean_of_three()), X0, executor=Inline(), tol=1e-2)
    assert_close(solution.x[0], X0[0] + 1, atol=0.05, rtol=0)
    assert len(solution.schedule.rounds) == solution.iterations


def test_an_asynchronous_solution_is_differentiable_and_workers_build_no_graph():
    target, modes = torch.tensor([[1.0, 2.0]], dtype=torch.float64, requires_grad=True), set()
    spy = ts.CustomResolvent(lambda u, step: modes.add(on_a_worker() and torch.is_grad_enabled()) or u / (1 + step))
    with ThreadPoolExecutor(2) as pool:
        x = ts.solve(ts.BlockProjectiveSplitting(B=[ts.SquaredL2(center=target), spy]), X0, executor=pool, **SOLVE).x
    assert_close(torch.autograd.grad(x[0].sum(), target)[0], torch.full_like(target, 0.5), atol=1e-3, rtol=0)
    assert modes == {False}


def test_a_stalled_worker_costs_only_time():
    release, stalled = threading.Event(), []

    def hook(k):
        if k == 1 and on_a_worker() and not stalled:
            stalled.append(k)
            release.wait(120)
            stalled.append("released")

    with ThreadPoolExecutor(3) as pool:
        solution = ts.solve(mean_of_three(hook, timeout=0.5), X0, executor=pool, **SOLVE)
        assert stalled == [1]
        release.set()
    assert_mean(solution)


def test_with_every_worker_stalled_the_coordinator_warns_and_finishes():
    release = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(release.wait, 120)
        with pytest.warns(RuntimeWarning, match="lost block A.0. 3 times"):
            solution = ts.solve(mean_of_three(timeout=0.02, max_delay=2), X0, executor=pool, **SOLVE)
        release.set()
    assert_mean(solution)


def fail(k):
    if k == 1:
        raise ArithmeticError("out of cheese")


def test_an_exception_on_a_thread_names_its_block():
    with ThreadPoolExecutor(2) as pool, pytest.raises(ts.BlockError, match=r"B\[1\].*out of cheese") as caught:
        ts.solve(mean_of_three(fail), X0, executor=pool)
    assert caught.value.block == "B[1]"
    assert isinstance(caught.value.__cause__, ArithmeticError)


def test_a_block_that_returns_nan_ends_the_solve_with_a_warning():
    method = ts.BlockProjectiveSplitting(B=[ts.CustomResolvent(lambda u, step: u * float("nan"))])
    with pytest.warns(ts.ConvergenceWarning, match="NaN"):
        ts.solve(method, X0, executor=Inline())


def test_an_unfit_executor_or_schedule_is_refused():
    with pytest.raises(TypeError, match="Executor or a Dask Client, not int"):
        ts.solve(mean_of_three(), X0, executor=4)
    with pytest.raises(ValueError, match="sets the delays"):
        ts.solve(mean_of_three(schedule=ts.DelayedSchedule("all", 1)), X0, executor=Inline())
    pool = ThreadPoolExecutor(1)
    pool.shutdown()
    with pytest.raises(RuntimeError, match="after shutdown"):
        ts.solve(mean_of_three(), X0, executor=pool)


def test_a_block_travels_without_the_rest_of_the_data_that_it_is_a_slice_of():
    H, y = torch.randn(4000, 2, dtype=torch.float64, requires_grad=True), torch.randn(1, 4000, dtype=torch.float64)
    system = ts.BlockProjectiveSplitting(B=[ts.LeastSquares(ts.Matrix(H[:5]), y[:, :5])]).bind(X0).system
    sent, message = pickle.dumps(wire.wrap(system.blocks[1])), torch.randn(1, 4, dtype=torch.float64)
    assert len(sent) < 4000 * 8
    assert_close(pickle.loads(sent).block(message), system.blocks[1](message))


@pytest.fixture
def processes():
    """Forked, since a spawned process takes seconds to import torch, and before the solve, so they inherit no block."""
    if "fork" not in multiprocessing.get_all_start_methods():
        pytest.skip("needs fork")
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        list(pool.map(time.sleep, [0, 0]))
        yield pool


forks = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")


@forks
def test_a_process_keeps_the_blocks_that_it_is_sent(processes, monkeypatch):
    sent, dumps = [], wire._dumps
    monkeypatch.setattr(wire, "_dumps", lambda block: sent.append(block.name) or dumps(block))
    solution = ts.solve(mean_of_three(quorum=3), X0, executor=processes, tol=1e-10, max_iter=20000)
    assert_mean(solution)
    # A resent job may land on the process that already has the block.
    assert set(sent) == {"A[0]", "B[0]", "B[1]", "B[2]"}
    assert len(sent) < len(delays(solution)) / 3


@forks
def test_a_process_reports_an_exception_and_a_block_that_does_not_pickle(processes):
    with pytest.raises(ts.BlockError, match=r"(?s)B\[1\].*ArithmeticError: out of cheese.*On the worker.*in fail"):
        ts.solve(mean_of_three(fail), X0, executor=processes)
    lock = threading.Lock()
    with pytest.raises(ts.BlockError, match=r"B\[\d\].*cannot be sent to another process"):
        ts.solve(mean_of_three(lambda k: lock and None), X0, executor=processes)


@forks
def test_a_pool_whose_process_dies_costs_only_time(processes):
    coordinator, calls = os.getpid(), []

    def hook(k):
        calls.append(k)
        if os.getpid() != coordinator and len(calls) == 4:
            os._exit(1)

    with pytest.warns(RuntimeWarning, match="BrokenProcessPool"):
        assert_mean(ts.solve(mean_of_three(hook), X0, executor=processes, **SOLVE))
