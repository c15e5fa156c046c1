"""Runs each example as a notebook, once for both the gallery and the tests."""

import functools
import hashlib
import importlib.metadata
import os
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import jupytext
import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = sorted(ROOT.glob("examples/*.py"))
RUNS = ROOT / "build/gallery"

# A first and a last cell, which the reader never sees. The last saves the example's numbers for the tests to check.
START_AFRESH = """
import torch
torch.set_default_dtype(torch.float32), torch.set_grad_enabled(True), torch.manual_seed(0)
%reset -f
"""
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


class Runner(ExitStack):
    """Runs examples one after another in one Jupyter kernel, since importing PyTorch takes as long as most of them."""

    def run(self, example: Path) -> tuple[nbformat.NotebookNode, Path]:
        """The notebook with its output, and the file of its variables. A run is reused until its code changes."""
        key = hashlib.sha256(_library() + example.read_bytes()).hexdigest()
        saved, variables = RUNS / f"{example.stem}.ipynb", RUNS / f"{example.stem}.pt"
        if saved.exists() and variables.exists() and (notebook := nbformat.read(saved, 4)).metadata.get("key") == key:
            return notebook, variables

        RUNS.mkdir(parents=True, exist_ok=True)
        saved.unlink(missing_ok=True)
        notebook = self._client.nb = read(example)
        first, last = map(nbformat.v4.new_code_cell, (START_AFRESH, SAVE_VARIABLES.format(str(variables))))
        notebook.cells = [first, *notebook.cells, last]
        self._client.reset_execution_trackers()
        start = time.perf_counter()
        for index, cell in enumerate(notebook.cells):
            self._client.execute_cell(cell, index, execution_count=self._client.code_cells_executed)
        notebook.cells = notebook.cells[1:-1]
        notebook.metadata.update(key=key, seconds=time.perf_counter() - start)
        nbformat.write(notebook, partial := saved.with_suffix(".partial"))
        partial.replace(saved)
        return notebook, variables

    @functools.cached_property
    def _client(self) -> NotebookClient:
        folder = self.enter_context(tempfile.TemporaryDirectory())
        # Where there are Unix sockets, the kernel opens no port.
        config = Config(KernelManager={"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {})
        config.NotebookClient.update(timeout=900, startup_timeout=300, record_timing=False)
        client = NotebookClient(nbformat.v4.new_notebook(), kernel_name="python3", config=config)
        # Runners work side by side, so each gets one thread.
        settings = {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1", "MPLBACKEND": "inline"}
        self.enter_context(client.setup_kernel(cwd=folder, env=os.environ | settings))
        return client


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
