"""Every Python snippet of the README and the manual runs and gives what it says, and so do the scripts it cites."""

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
RESULTS = {
    "learn_a_game": (r"([\d.]+) \(RMS", lambda n: n[1] < n[0]),
    "learn_a_prox": (
        r"([\d.]+)%",
        lambda n: all(ours < 0.8 * plain for ours, plain in zip(n[::2], n[1::2], strict=True)),
    ),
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


@pytest.mark.parametrize("name", RESULTS)
def test_a_benchmark_of_the_learned_operators_gives_its_result_and_saves_its_plot(name, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path)])
    runpy.run_path(str(ROOT / f"benchmarks/{name}.py"), run_name="__main__")
    assert list(tmp_path.glob("*.png"))
    pattern, holds = RESULTS[name]
    numbers = [float(number) for number in re.findall(pattern, capsys.readouterr().out)]
    assert numbers and holds(numbers), numbers


def test_the_quality_benchmark_skips_a_volume_that_is_absent(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    monkeypatch.setattr(sys, "argv", ["quality", str(tmp_path), "--only=science/volume", f"--out={tmp_path}/a.json"])
    runpy.run_path(str(ROOT / "benchmarks/quality.py"), run_name="__main__")
    assert re.search("science/volume: skipped.*mricron-data", capsys.readouterr().out)


def test_the_mri_example_reads_a_fastmri_file(tmp_path, monkeypatch, capsys):
    image = torch.zeros(3, 1, 96, 80, dtype=torch.complex64)
    image[..., 20:70, 15:60] = 2e-5
    with h5py.File(tmp_path / "file.h5", "w") as file:
        file["kspace"] = ts.imaging.MRI(torch.ones(80), ts.imaging.coil_maps((96, 80), 4))(image).numpy()
    monkeypatch.setattr(sys, "argv", ["mri", str(tmp_path / "file.h5"), "--out", str(tmp_path)])
    runpy.run_path(str(ROOT / "examples/mri.py"), run_name="__main__")
    zero_filled, _, model = map(float, re.findall(r"([\d.]+) dB", capsys.readouterr().out))
    assert model > zero_filled + 3


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [page.name for page in ROOT.glob("docs/*.md") if f"(docs/{page.name})" not in readme] == []


def test_the_api_reference_sees_the_names_of_lazy_packages():
    griffe = pytest.importorskip("griffe")
    extensions = griffe.load_extensions(ROOT / "docs/hooks/exports.py")
    package = griffe.load("torchsplit", search_paths=[ROOT], extensions=extensions)
    for name in ("training", "operators", "imaging"):
        public = {member.name for member in package[name].members.values() if member.is_public}
        assert public >= set(getattr(ts, name).__all__) > set()
