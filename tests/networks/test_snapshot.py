import json

import pytest
import torch
from safetensors.torch import save_file
from torch.testing import assert_close

import torchsplit as ts
from tests.iterations.blocks.systems import assert_solves, projective, start
from torchsplit.networks.engine import snapshot as module
from torchsplit.networks.engine.loop import Progress


def progress(iterations, *state):
    return Progress(iterations, list(state), torch.ones(1))


def test_an_interrupted_solve_resumes_where_it_stopped(tmp_path):
    path, method = tmp_path / "run" / "state.safetensors", projective(schedule="cyclic")
    snapshot = ts.Snapshot(path, every=0)
    assert snapshot.load() is None

    def crash(progress):
        snapshot(progress)
        if progress.residual.max() < 1e-2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ts.solve(method, start(), callback=crash)
    resumed = ts.solve(method, start(), tol=5e-5, max_iter=5000, warm_start=ts.Snapshot(path).load())
    assert_solves(resumed, projective)
    assert resumed.history[0].max() < 0.05
    assert [file.name for file in path.parent.iterdir()] == [path.name]


def test_any_methods_state_comes_back_exactly(tmp_path):
    y, snapshot, seen = torch.randn(1, 1, 3, 3, dtype=torch.complex128), ts.Snapshot(tmp_path / "s", every=0), []
    method = ts.ChambollePock(ts.SquaredL2(center=y), [ts.L1(0.1)] * 11, [0.1 * ts.Gradient()] * 11)
    solution = ts.solve(method, y, tol=1e-4, callback=lambda p: (snapshot(p), seen.append(p)))
    assert_close(snapshot.load(), [seen[-1].state[0], *seen[-1].state[1]], atol=0, rtol=0)
    assert ts.solve(method, y, tol=1e-3, warm_start=snapshot.load()).iterations < solution.iterations


def test_it_saves_at_the_first_check_of_each_solve_then_waits_and_never_saves_nan(tmp_path):
    snapshot = ts.Snapshot(tmp_path / "s", every=1e6)
    for iterations, value, saved in [(9, 1.0, 1.0), (17, 2.0, 1.0), (9, 3.0, 3.0), (9, float("nan"), 3.0)]:
        snapshot(progress(iterations, torch.tensor([value])))
        assert snapshot.load()[0] == saved


def test_a_failed_write_leaves_the_last_state(tmp_path, monkeypatch):
    def full(tensors, path, metadata):
        path.write_bytes(b"half")
        raise OSError("No space left on device")

    snapshot = ts.Snapshot(tmp_path / "s", every=0)
    snapshot(progress(1, torch.ones(1)))
    monkeypatch.setattr(module, "save_file", full)
    with pytest.raises(OSError, match="No space"):
        snapshot(progress(2, torch.zeros(1)))
    assert snapshot.load()[0] == 1


def test_another_file_is_refused_and_left_alone(tmp_path):
    path, future = tmp_path / "s", {"torchsplit": json.dumps({"kind": module.KIND, "format": 99})}
    for write, message in [
        (lambda: path.write_text("notes"), "damaged"),
        (lambda: save_file({"weight": torch.ones(1)}, path), "not a snapshot"),
        (lambda: save_file({"0": torch.ones(1)}, path, future), "format 99"),
    ]:
        write()
        before = path.read_bytes()
        with pytest.raises(ValueError, match=message):
            ts.Snapshot(path)
        assert path.read_bytes() == before
    with pytest.raises(ValueError, match="every must be"):
        ts.Snapshot(tmp_path / "t", every=-1)
