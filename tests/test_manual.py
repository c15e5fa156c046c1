"""Every Python snippet of the README and the manual, and every example, runs."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parents[1]
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("models/*.md"))]
EXAMPLES = sorted(ROOT.glob("examples/*.py"))
matplotlib.use("Agg")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if SNIPPET.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
@pytest.mark.filterwarnings("error::torchsplit.ConvergenceWarning")
def test_a_pages_snippets_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    for snippet in SNIPPET.finditer(text):
        blank_lines = "\n" * text.count("\n", 0, snippet.start(1))  # A traceback then names the page's own line.
        exec(compile(blank_lines + snippet[1], str(page), "exec"), namespace)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.stem)
def test_an_example_saves_its_plot(example, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(example), "--quick", "--out", str(tmp_path)])
    monkeypatch.syspath_prepend(example.parent)
    runpy.run_path(str(example), run_name="__main__")
    assert list(tmp_path.glob("*.png"))
    assert re.search(r"\d", capsys.readouterr().out)


def test_the_manual_lists_every_example_and_the_readme_every_page():
    index, readme = (ROOT / "docs/index.md").read_text("utf-8"), (ROOT / "README.md").read_text("utf-8")
    assert [example.stem for example in EXAMPLES if f"`{example.stem}`" not in index] == []
    assert [page.name for page in ROOT.glob("docs/*.md") if f"(docs/{page.name})" not in readme] == []
