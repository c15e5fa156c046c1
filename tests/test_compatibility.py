"""What each release offered and wrote still works. Its fixtures were made by its code, and are never regenerated."""

import argparse
import importlib
import inspect
import json
import pickle
import runpy
import shutil
from functools import reduce
from pathlib import Path

import pytest
import torch

import torchsplit as ts

FIRST, SECOND = RELEASES = [Path(__file__).parent / f"fixtures/release-{n}" for n in (1, 2)]
PROGRAMS = {
    f"{release.name}/{page}": program
    for release in RELEASES
    for page, program in json.loads((release / "manual.json").read_text("utf-8")).items()
}
NETWORKS = runpy.run_path(str(SECOND / "networks.py"))
EXPECTED, STATES = (torch.load(SECOND / name, weights_only=True) for name in ("expected.pt", "states.pt"))
METHODS, OUTPUTS = runpy.run_path(str(SECOND / "methods.py")), torch.load(SECOND / "methods.pt", weights_only=True)
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)


@each_release
def test_every_public_name_takes_the_arguments_that_it_took(release):
    for path, spelled in json.loads((release / "signatures.json").read_text("utf-8")).items():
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
    saved = torch.load(FIRST / "state.pt", weights_only=True)

    def layer():
        prior = ts.learned.Ridge(1, filters=2, kernel_size=3)
        return ts.Inertial(ts.CondatVu(B=ts.learned.Spline(2, pieces=4), L=ts.Gradient(), C=prior))

    net = ts.Unrolled([layer(), layer()])
    net.load_state_dict(saved["state"])
    torch.testing.assert_close(net(saved["y"], A=ts.LeastSquares(ts.Identity(), saved["y"])), saved["x"])


@pytest.mark.parametrize("name", NETWORKS["CASES"])
def test_a_checkpoint_and_a_state_dict_give_what_they_gave(name):
    build, call = NETWORKS["CASES"][name]
    net = ts.load(SECOND / f"{name}.safetensors", into=None if name in NETWORKS["RESTORERS"] else build())
    with torch.no_grad():
        torch.testing.assert_close(call(net), EXPECTED[name], atol=1e-3, rtol=0)
    if name in STATES:
        twin = build()
        twin.load_state_dict(STATES[name])
        torch.testing.assert_close(twin.state_dict(), net.state_dict())


def test_every_method_reads_its_saved_steps_as_it_did():
    with torch.no_grad():
        found = {case: METHODS["network"](*case.split())(METHODS["Y"]) for case in OUTPUTS}
    torch.testing.assert_close(found, OUTPUTS)


@pytest.mark.parametrize(("kind", "added"), [(ts.L1Ball, "center"), (ts.Poisson, "background")])
def test_a_pickle_without_data_that_came_later_gets_their_default(kind, added):
    old, x = kind(2.0), torch.tensor([[3.0, -1, 0.5]])
    delattr(old, added)
    torch.testing.assert_close(pickle.loads(pickle.dumps(old)).resolvent(x, 1.0), kind(2.0).resolvent(x, 1.0))


def test_a_trained_checkpoint_keeps_its_units():
    units = ts.imaging.checkpoint_info(SECOND / "best.safetensors").units
    assert units["white"] == 1023 and units["gain"] == pytest.approx(20, rel=0.02)
    x = ts.load(SECOND / "best.safetensors")(NETWORKS["IMAGE"])
    torch.testing.assert_close(x, EXPECTED["best"], atol=1e-3, rtol=0)


def test_every_command_takes_the_flags_that_it_took():
    for command, flags in json.loads((SECOND / "flags.json").read_text("utf-8")).items():
        parser = argparse.ArgumentParser()
        importlib.import_module(f"torchsplit.cli.{command}").add_arguments(parser)
        for flag, choices in flags.items():
            action = parser._option_string_actions[flag]
            assert set(choices) <= set(action.choices or choices), flag


@each_release
def test_a_run_resumes(release, tmp_path, monkeypatch):
    """The run's config names every setting that ``fit`` had."""
    shutil.copytree(release, tmp_path, dirs_exist_ok=True)
    shutil.copytree(release, tmp_path / "run")
    monkeypatch.chdir(tmp_path)
    ts.training.fit(["--config=run/config.yaml", "--resume", "--trainer.max_steps=4"])
    before, after = (torch.load(folder / "last.ckpt", weights_only=True) for folder in (release, Path("run")))
    assert after["global_step"] == 4 and after["optimizer_states"][0]["state"][0]["step"] == 4
    torch.testing.assert_close(after["state_dict"], before["state_dict"], atol=0.01, rtol=0)
