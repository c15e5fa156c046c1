"""Runs each example as a notebook, once for both the gallery and the tests."""

import functools
import hashlib
import importlib.metadata
import os
import tempfile
import time
from pathlib import Path

import jupytext
import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = [path for path in sorted(ROOT.glob("examples/*.py")) if path.read_text("utf-8").startswith("# %%")]
RUNS = ROOT / "build/gallery"

# A last cell, which the reader never sees. It saves the example's numbers for the tests to check.
SAVE_VARIABLES = """
import torch

def _is_plain(value):
    if type(value) in (list, tuple, dict):
        return all(map(_is_plain, value.items() if type(value) is dict else value))
    return isinstance(value, torch.Tensor) or type(value) in (bool, int, float, str)

torch.save({{name: value for name, value in list(globals().items()) if name[0] != "_" and _is_plain(value)}}, {!r})
"""


def read(example: Path) -> nbformat.NotebookNode:
    """The example as a notebook without output."""
    notebook = jupytext.read(example, fmt="py:percent")
    notebook.metadata = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    return nbformat.from_dict(notebook)


def run(example: Path) -> tuple[nbformat.NotebookNode, Path]:
    """The notebook with its output, and the file of its variables. A run is reused until its code changes."""
    key = hashlib.sha256(_library() + example.read_bytes()).hexdigest()
    saved, variables = RUNS / f"{example.stem}.ipynb", RUNS / f"{example.stem}.pt"
    if saved.exists() and variables.exists() and (notebook := nbformat.read(saved, 4)).metadata.get("key") == key:
        return notebook, variables

    RUNS.mkdir(parents=True, exist_ok=True)
    saved.unlink(missing_ok=True)
    notebook, start = read(example), time.perf_counter()
    notebook.cells.append(nbformat.v4.new_code_cell(SAVE_VARIABLES.format(str(variables))))
    # Examples run side by side, so each gets one thread.
    settings = {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1", "MPLBACKEND": "inline"}
    with tempfile.TemporaryDirectory() as folder:
        # Where there are Unix sockets, the kernel opens no port.
        config = Config(KernelManager={"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {})
        config.NotebookClient.update(timeout=900, startup_timeout=300, record_timing=False, coalesce_streams=True)
        client = NotebookClient(notebook, config=config)
        client.execute(cwd=folder, env=os.environ | settings)
    notebook.cells.pop()
    notebook.metadata.update(key=key, seconds=time.perf_counter() - start)
    nbformat.write(notebook, partial := saved.with_suffix(".partial"))
    partial.replace(saved)
    return notebook, variables


@functools.cache
def _library() -> bytes:
    """A digest of what an example's result depends on, apart from its own code."""
    digest = hashlib.sha256(Path(__file__).read_bytes())
    for pattern in ("torchsplit/**/*.py", "torchsplit/**/*.pyi", "torchsplit/**/*.cpp", "models/*.safetensors"):
        for path in sorted(ROOT.glob(pattern)):
            digest.update(path.relative_to(ROOT).as_posix().encode() + path.read_bytes())
    installed = {f"{package.name} {package.version}" for package in importlib.metadata.distributions()}
    digest.update(repr(sorted(installed)).encode())
    return digest.digest()
