import ast
import graphlib
import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import torchsplit as ts
from torchsplit import internals

PACKAGE = Path(ts.__file__).parent
ORDER = [
    "linear",
    "operators",
    "learned",
    "iterations",
    "problems",
    "networks",
    "storage",
    "imaging",
    "zoo",
    "training",
    "cli",
]


def rank(name):
    return ORDER.index(name) if name in ORDER else -1


def imports(path):
    """The modules of the package that a file imports, and whether it does so on being loaded."""
    package, tree = ["torchsplit", *path.relative_to(PACKAGE).parts[:-1]], ast.parse(path.read_text("utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            base = [*package[: len(package) + 1 - node.level] * bool(node.level), *filter(None, [node.module])]
            names = [
                ".".join([*base, alias.name]) if base == ["torchsplit"] else ".".join(base) for alias in node.names
            ]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from ((name, node in tree.body) for name in names if name.startswith("torchsplit."))


FILES = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}


def test_imports_point_only_up_the_list():
    pairs = [(name, other) for name, path in FILES.items() if path.stem != "__main__" for other, _ in imports(path)]
    assert len(pairs) > 500
    assert [pair for pair in pairs if rank(pair[1].split(".")[1]) > rank(pair[0].split(".")[1])] == []


def test_no_imports_go_in_a_circle():
    graph = {name: {other for other, at_load in imports(path) if at_load} for name, path in FILES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(FILES)


def test_solving_loads_no_heavy_library():
    script = (
        "import sys, torchsplit as ts; assert 'torch' not in sys.modules; ts.solve, ts.load, ts.learned.Ridge;"
        "print([m for m in ('cvxpy', 'lightning', 'matplotlib', 'skimage', 'torchvision') if m in sys.modules])"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=PACKAGE.parent)
    assert result.stdout.strip() == "[]", result.stderr


@pytest.mark.parametrize(
    "name", ["torchsplit", *[f"torchsplit.{name}" for name in ORDER if name not in ("storage", "cli")]]
)
def test_every_public_name_loads_and_has_a_docstring(name):
    package = importlib.import_module(name)
    assert [public for public in package.__all__ if not getattr(package, public).__doc__] == []


def test_pytorchs_private_names_are_used_in_one_file():
    private = re.compile(r"""(?<!["\w])(torch|forward_ad)(\.\w+)*\._[A-Za-z]|from torch[\w.]* import (\w+, )*_""")
    found = [name for name, path in FILES.items() if private.search(path.read_text("utf-8"))]
    assert found == ["torchsplit.internals"]
    assert internals.MISSING == []


def test_a_pytorch_without_those_names_still_solves_and_trains():
    script = """
import pkgutil, torch
def lacking(name): raise AttributeError(name)
pkgutil.resolve_name, real = lacking, pkgutil.resolve_name
import torchsplit.internals
pkgutil.resolve_name = real
import torchsplit as ts
y = torch.tensor([[3.0, -0.5]], requires_grad=True)
x = ts.solve(ts.ForwardBackward(ts.L1(1.0), ts.SquaredL2(center=y)), torch.zeros(1, 2)).x
print(len(ts.internals.MISSING) > 10, x.round().abs().tolist(), torch.autograd.grad(x.sum(), y)[0].round().tolist())
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=PACKAGE.parent)
    assert result.stdout.strip() == "True [[2.0, 0.0]] [[1.0, 0.0]]", result.stderr
