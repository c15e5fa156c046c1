"""Every example runs as a notebook, and its results agree with something independent.

The check of ``examples/NAME.py`` is ``check_NAME``. It gets the example's tensors, numbers and strings, and lists and
dictionaries of them, as they stand at its end. The gallery shows the same run, which is kept in ``build/gallery``.
"""

import re
from types import SimpleNamespace

import cvxpy as cp
import pytest
import torch

from docs.hooks.notebooks import EXAMPLES, ROOT, run


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.stem)
def test_an_example_draws_a_picture_and_gives_the_right_result(example):
    notebook, variables = run(example)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    assert [output.data for output in outputs if output.output_type == "execute_result"] == [], "a stray value shows"
    with torch.no_grad():
        globals()[f"check_{example.stem}"](SimpleNamespace(**torch.load(variables)))


def test_the_index_lists_every_example_once():
    listed = re.findall(r"^- \[.+?\]\((\w+\.py)\): ", (ROOT / "examples/README.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == [example.name for example in EXAMPLES]


def check_matrix_game(v):
    x = cp.Variable(3, nonneg=True)
    cp.Problem(cp.Minimize(cp.max(v.M.numpy() @ x)), [cp.sum(x) == 1]).solve()
    assert v.first[0].numpy() == pytest.approx(x.value, abs=1e-6)
    assert v.gaps["Tseng"][-1] < 1e-3 and min(v.gaps["descent-ascent"][-50:]) > 0.1


def check_dc3(v):
    A, G, x = v.A.numpy(), v.G.numpy(), cp.Variable((100, 3))
    constraints = [A @ x == v.b[:3].numpy().T, G @ x <= v.h.numpy()[:, None]]
    best = cp.Problem(cp.Minimize(cp.sum(v.Q.numpy() @ x**2 / 2 + v.p.numpy() @ x)), constraints).solve()
    hard, soft = v.outputs["Projection"], v.outputs["penalty"]
    assert best <= (v.Q * hard[:3] ** 2 / 2 + v.p * hard[:3]).sum() <= best + 0.03 * abs(best)
    assert (hard @ v.A.T - v.b).abs().max() <= 1e-6 and (hard @ v.G.T - v.h).max() <= 1e-6
    assert (soft @ v.A.T - v.b).abs().max() > 1e-2
