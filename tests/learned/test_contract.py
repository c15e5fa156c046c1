import pytest
import torch

from tests.learned.table import LEARNED, shaken
from tests.operators.contract import Case, label, pairs

# This check takes steps of 1e-4 and 100, at which an inner iteration is too long. test_operators.py has its own.
ITERATED = ("is_finite_at_zero_and_extremes",)
# Tracing some 60 inner steps is slow. test_operators.py traces a few.
LONG = (*ITERATED, "compiles_to_one_graph")


def case(name, complex=False, skip=()):
    build, shape = LEARNED[name]

    def make(t):
        like = t(0.0, fixed=True)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            A = shaken(build(), 0.2)
        A.load_state_dict({key: value.to(like) for key, value in A.state_dict().items()}, assign=True)
        return A

    return Case(f"{name}-complex" if complex else name, make, shape, complex=complex, skip=skip)


CASES = [
    case("spline"),
    case("spline", complex=True),
    case("group-spline"),
    case("group-spline", complex=True),
    case("plug-and-play"),
    case("mlp", skip=LONG),
    case("cnn-1d", skip=LONG),
    case("monotone-mlp", skip=ITERATED),
]


@pytest.mark.parametrize(("case", "check"), pairs(CASES), ids=label)
def test_contract(case, check):
    check(case)
