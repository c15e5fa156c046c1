"""The examples in docstrings run, and print what they say."""

import doctest
import importlib
from pathlib import Path

import pytest
import torch

import torchsplit as ts

ROOT = Path(ts.__file__).parents[1]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("torchsplit/**/*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.mark.parametrize("name", MODULES)
@pytest.mark.filterwarnings("error::torchsplit.ConvergenceWarning")
def test_a_modules_examples_print_what_they_say(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    for example in doctest.DocTestFinder().find(importlib.import_module(name), globs={"ts": ts, "torch": torch}):
        torch.manual_seed(0)
        runner.run(example)
    assert runner.tries > 0 and runner.failures == 0
