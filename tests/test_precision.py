"""The process-wide TF32 flags come back, under threads and after a failed backward pass."""

import gc

import pytest
import torch

from torchsplit.precision import _Hold, hold_until_the_pass_ends


def flag():
    return torch.backends.cudnn.conv.fp32_precision


def test_holds_that_overlap_restore_the_flags():
    before, first, second = flag(), _Hold(), _Hold()
    first.release()
    assert flag() == "ieee" != before
    second.release()
    assert flag() == before


@pytest.mark.parametrize("fails", [False, True])
def test_a_backward_pass_runs_without_tf32(fails):
    before, seen, x = flag(), [], torch.ones(1, requires_grad=True)
    x.register_hook(lambda _: seen.append(flag()) or (1 / 0 if fails else None))
    y = 2 * x
    y.register_hook(hold_until_the_pass_ends)
    try:
        y.backward()
    except ZeroDivisionError:
        (x.detach().requires_grad_() * 2).backward()
    gc.collect()
    assert seen == ["ieee"] and flag() == before
