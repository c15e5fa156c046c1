import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import torchsplit as ts

PACKAGE = Path(ts.__file__).parent
ORDER = ["linear", "operators", "learned", "iterations", "problems", "networks", "imaging", "training", "cli"]


def rank(name):
    return ORDER.index(name) if name in ORDER else -1


def test_imports_point_only_up_the_list():
    wrong = []
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and path.name != "__main__.py":
                targets = [node.module.split(".")[0]] if node.module else [alias.name for alias in node.names]
                wrong += [(parts, target) for target in targets if rank(target) > rank(parts[0])]
    assert wrong == []


def test_solving_loads_no_heavy_library():
    script = (
        "import sys, torchsplit as ts; assert 'torch' not in sys.modules; ts.solve, ts.load, ts.learned.Ridge;"
        "print([m for m in ('lightning', 'matplotlib', 'skimage', 'torchvision') if m in sys.modules])"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=PACKAGE.parent)
    assert result.stdout.strip() == "[]", result.stderr


@pytest.mark.parametrize("name", ["torchsplit", *[f"torchsplit.{name}" for name in ORDER[:-1]]])
def test_every_public_name_loads_and_has_a_docstring(name):
    package = importlib.import_module(name)
    assert [public for public in package.__all__ if not getattr(package, public).__doc__] == []
