"""Every public entry point on the simulated device, and on CUDA where there is one."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchsplit as ts

ROOT = Path(__file__).parents[2]
BASES = {"Iteration", "MonotoneOperator", "Restorer", "Schedule", "Task"}
RESULTS = {"BlockError", "Certificate", "CheckpointInfo", "NoiseModel", "Picture", "Solution"}
LOADED = {"AdaptiveRestorer", "FastRestorer", "FirmRestorer", "GuidedRidge", "ProxRestorer", "ScanRestorer"}
ON_FILES = {"available_models", "checkpoint_info", "find_images", "read_pages", "restore_file", "RestoreJob"}
ELSEWHERE = BASES | RESULTS | LOADED | ON_FILES | {"DeepinvPhysics"}
"""The names that need no entry of their own. `DeepinvPhysics` is a `LinearFunction` around another library's code."""


def run(*arguments):
    done = subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_entry_agrees_with_the_cpu_within_its_launches_and_waits():
    run("-m", "tests.device.run")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_every_entry_agrees_on_cuda():
    run("-m", "tests.device.run", "--device", "cuda")


def test_the_entries_name_every_public_class_and_function():
    tables = [ROOT / "tests/device/entries.py", *ROOT.glob("tests/*/table.py"), *ROOT.glob("tests/*/*_cases.py")]
    words = set(re.findall(r"\w+", " ".join(path.read_text("utf-8") for path in tables)))
    packages = ts, ts.imaging, ts.learned, ts.problems, ts.zoo
    names = {name for package in packages for name in package.__all__ if callable(getattr(package, name))}
    assert sorted(names - words - ELSEWHERE) == []


class Launches(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.count += not (operation.is_view or "empty" in operation.__name__)
        return operation(*args, **(kwargs or {}))


def test_a_large_ct_projection_takes_few_launches(monkeypatch):
    monkeypatch.setattr(ts.imaging.CT, "_bound_norm", lambda self, count: setattr(self, "detectors", count))
    H = ts.imaging.CT(512, 720).to("meta")
    for apply, shape in ((H, H.size), (H.adjoint, (H.views, H.detectors))):
        with Launches() as launches:
            apply(torch.empty(1, 1, *shape, device="meta"))
        assert 0 < launches.count <= 300
