"""Every method. A new row inherits the tests of iterations, wrappers, networks, gradients and devices."""

import pytest

from tests.iterations import block_cases, composite_cases, first_cases, plain_cases

CASES = [*first_cases.CASES, *block_cases.CASES, *plain_cases.CASES, *composite_cases.CASES]

every_method = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
