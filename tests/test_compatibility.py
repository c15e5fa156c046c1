"""What release 1 offered and wrote still works. The fixtures were made by that release, and are never regenerated."""

import importlib
import inspect
import json
import shutil
from functools import reduce
from pathlib import Path

import pytest
import torch

import torchsplit as ts

RELEASE = Path(__file__).parent / "fixtures/release-1"
PROGRAMS = json.loads((RELEASE / "manual.json").read_text("utf-8"))


def test_every_public_name_takes_the_arguments_that_it_took():
    for path, spelled in json.loads((RELEASE / "signatures.json").read_text("utf-8")).items():
        package, *rest = path.split(".")
        found = reduce(getattr, rest, importlib.import_module(f"torchsplit.{package}")) if rest else getattr(ts, path)
        old = spelled.split()
        new = dict(inspect.signature(found).parameters) if old else {}
        names = [name.rstrip("=!") for name in old]
        positional = [name.rstrip("=") for name in old if not name.endswith("!")]
        assert set(names) <= set(new) and list(new)[: len(positional)] == positional, path
        needed = {name for name, p in new.items() if p.default is p.empty and "VAR" not in p.kind.name}
        assert needed <= {name.rstrip("!") for name in old}, path


@pytest.mark.parametrize("page", PROGRAMS)
@pytest.mark.filterwarnings("error::torchsplit.ConvergenceWarning")
def test_the_manuals_programs_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(PROGRAMS[page], page, "exec"), {"__name__": "__main__"})


def test_a_state_dict_gives_what_it_gave():
    saved = torch.load(RELEASE / "state.pt", weights_only=True)

    def layer():
        prior = ts.learned.Ridge(1, filters=2, kernel_size=3)
        return ts.Inertial(ts.CondatVu(B=ts.learned.Spline(2, pieces=4), L=ts.Gradient(), C=prior))

    net = ts.Unrolled([layer(), layer()])
    net.load_state_dict(saved["state"])
    torch.testing.assert_close(net(saved["y"], A=ts.LeastSquares(ts.Identity(), saved["y"])), saved["x"])


def test_a_run_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(RELEASE, "run")
    ts.training.fit(["--config=run/config.yaml", "--resume", "--trainer.max_steps=4"])
    before, after = (torch.load(folder / "last.ckpt", weights_only=True) for folder in (RELEASE, Path("run")))
    assert after["global_step"] == 4 and after["optimizer_states"][0]["state"][0]["step"] == 4
    torch.testing.assert_close(after["state_dict"], before["state_dict"], atol=0.01, rtol=0)
