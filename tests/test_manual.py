"""Every Python snippet of the README and the manual, and every example, runs and gives what it says."""

import json
import re
import runpy
import sys
from pathlib import Path

import h5py
import matplotlib
import pytest
import torch

import torchsplit as ts

ROOT = Path(__file__).parents[1]
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("models/*.md"))]
EXAMPLES = [path for path in sorted(ROOT.glob("examples/*.py")) if not path.read_text("utf-8").startswith("# %%")]
DECIBELS, SCIENTIFIC = r"([\d.]+) dB", r"\d\.\d+e[-+]\d+"
RESULTS = {
    "ct": (DECIBELS, lambda n: n[0] < n[1] < n[2] and n[3] < n[4] < n[5]),
    "dask_cluster": (SCIENTIFIC, lambda n: n[0] < 0.02),
    "fan_beam": (r"([\d.]+) per mm", lambda n: abs(n[0] - 0.03) < 0.002),
    "group_sparse_classifier": (r"([\d.]+)% right", lambda n: n[0] < 70 and max(n) > 96),
    "haugazeau": (SCIENTIFIC, lambda n: max(n[2:]) < 0.1 < max(n[:2])),
    "learn_a_game": (r"([\d.]+) \(RMS", lambda n: n[1] < n[0]),
    "learn_a_prox": (
        r"([\d.]+)%",
        lambda n: all(ours < 0.8 * plain for ours, plain in zip(n[::2], n[1::2], strict=True)),
    ),
    "learned_steps": (SCIENTIFIC, lambda n: n[::2] == sorted(n[::2], reverse=True)),
    "minimax_game": (r"value ([\d.]+)", lambda n: max(n) - min(n) < 0.02),
    "mri": (DECIBELS, lambda n: n[0] < n[1] < n[2]),
    "safeguard": (r"last error (\S+)", lambda n: n[2] < 1e-6 * n[0] and n[5] < 1.1 * n[3] and not n[4] < 1),
    "traffic": (r": (\d+\.\d+)", lambda n: n[0] > n[1] == pytest.approx(n[2], rel=0.01)),
    "with_and_without_constraints": (r"found: ([\d.]+)", lambda n: n[0] <= 1),
}
matplotlib.use("Agg")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if SNIPPET.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
@pytest.mark.filterwarnings("error::torchsplit.ConvergenceWarning")
def test_a_pages_snippets_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}

    def checking_print(*values):
        line = text.splitlines()[sys._getframe(1).f_lineno - 1]
        said = line.partition("  # ")[2]
        if numbers := re.match(r"\[.*\]|-?\d[\d.]*(?=$|:)", said):
            found = torch.as_tensor(values[0]).detach().double()
            expected = torch.tensor(json.loads(numbers[0])).double()
            torch.testing.assert_close(found.squeeze(), expected.squeeze(), atol=0.02, rtol=0, msg=f"{line}: {found}")
        elif re.fullmatch(r"\w+|.* \.\.\.", said):
            assert str(values[0]).startswith(said.removesuffix(" ...")), line

    namespace["print"] = checking_print
    for snippet in SNIPPET.finditer(text):
        blank_lines = "\n" * text.count("\n", 0, snippet.start(1))  # A traceback then names the page's own line.
        exec(compile(blank_lines + snippet[1], str(page), "exec"), namespace)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.stem)
def test_an_example_gives_its_result_and_saves_its_plot(example, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(example), "--quick", "--out", str(tmp_path)])
    monkeypatch.syspath_prepend(example.parent)
    runpy.run_path(str(example), run_name="__main__")
    assert list(tmp_path.glob("*.png"))
    pattern, holds = RESULTS[example.stem]
    numbers = [float(number) for number in re.findall(pattern, capsys.readouterr().out)]
    assert numbers and holds(numbers), numbers


def test_the_mri_example_reads_a_fastmri_file(tmp_path, monkeypatch, capsys):
    image = torch.zeros(3, 1, 96, 80, dtype=torch.complex64)
    image[..., 20:70, 15:60] = 2e-5
    with h5py.File(tmp_path / "file.h5", "w") as file:
        file["kspace"] = ts.imaging.MRI(torch.ones(80), ts.imaging.coil_maps((96, 80), 4))(image).numpy()
    monkeypatch.setattr(sys, "argv", ["mri", str(tmp_path / "file.h5"), "--quick", "--out", str(tmp_path)])
    runpy.run_path(str(ROOT / "examples/mri.py"), run_name="__main__")
    zero_filled, _, model = map(float, re.findall(DECIBELS, capsys.readouterr().out))
    assert model > zero_filled + 3


def test_the_manual_lists_every_example_and_the_readme_every_page():
    index, readme = (ROOT / "docs/index.md").read_text("utf-8"), (ROOT / "README.md").read_text("utf-8")
    assert [example.stem for example in EXAMPLES if f"`{example.stem}`" not in index] == []
    assert [page.name for page in ROOT.glob("docs/*.md") if f"(docs/{page.name})" not in readme] == []
