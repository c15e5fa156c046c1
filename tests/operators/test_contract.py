import pytest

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
