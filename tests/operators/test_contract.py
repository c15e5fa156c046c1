import pytest
import torch

import torchsplit as ts
from tests.operators.contract import label, pairs
from tests.operators.table import CASES
from torchsplit.operators.coefficients import ClosedForm


@pytest.mark.parametrize(("case", "check"), pairs(CASES), ids=label)
def test_contract(case, check):
    check(case)


def test_every_closed_form_is_in_the_table():
    exported = [getattr(ts.operators, name) for name in ts.operators.__all__]
    forms = {kind for kind in exported if isinstance(kind, type) and issubclass(kind, ClosedForm)}
    assert forms - {type(case.operator()) for case in CASES} == set()


def test_a_compiled_clip_has_the_eager_value_and_gradient():
    torch.compiler.reset()
    x = torch.randn(2, 9, requires_grad=True)
    box = ts.Box(-0.3, torch.inf).prepare(x)
    results = [
        (p := project(x, 1.0), torch.autograd.grad(p.exp().sum(), x))
        for project in (box.resolvent, torch.compile(box.resolvent, fullgraph=True, backend="eager"))
    ]
    torch.testing.assert_close(*results, atol=0, rtol=0)
