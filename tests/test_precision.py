"""The process-wide TF32 flags come back, under threads and after a failed backward pass."""

import gc
import subprocess
import sys

import pytest
import torch

import torchsplit as ts
from torchsplit.precision import _Hold, hold_until_the_pass_ends

SETTINGS = """
import torch
from torchsplit.precision import full_precision

b = torch.backends
FLAGS = b.cudnn.conv, b.cudnn.rnn, b.cuda.matmul, b.mkldnn.matmul, b.mkldnn.conv


def observed():
    "What the flags read, and what they would read if the user changed their parent."
    seen, own = [b.cudnn.allow_tf32, b.cuda.matmul.allow_tf32, torch.get_float32_matmul_precision()], b.fp32_precision
    for value in ("ieee", "tf32", own):
        b.fp32_precision = value
        seen += [flag.fp32_precision for flag in FLAGS]
    return seen


def users_code():
    with b.cudnn.flags(enabled=False):
        pass


for setting, uses_flags in [
    ("pass", False),
    ("b.cuda.matmul.allow_tf32 = True", False),
    ("torch.set_float32_matmul_precision('medium')", False),
    ("users_code()", True),
    ("b.cudnn.allow_tf32 = False", True),
]:
    exec(setting)
    before = observed()
    with full_precision(torch.device("cuda")):
        assert not (b.cudnn.allow_tf32 or b.cuda.matmul.allow_tf32)
        if uses_flags:
            users_code()
        assert {flag.fp32_precision for flag in FLAGS} == {"ieee"}, setting
    assert observed() == before, setting
"""


def flag():
    return torch.backends.cudnn.conv.fp32_precision


def test_the_flags_behave_afterwards_as_they_did_before():
    """In a process of its own, since PyTorch cannot return to its first setting."""
    result = subprocess.run([sys.executable, "-c", SETTINGS], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_a_cpu_that_may_multiply_in_bfloat16_does_not_in_a_step(request):
    request.addfinalizer(lambda: setattr(torch.backends.mkldnn.matmul, "fp32_precision", "none"))
    torch.backends.mkldnn.matmul.fp32_precision = "bf16"
    seen = set()
    A = ts.CustomResolvent(lambda x, gamma: seen.add(torch.backends.mkldnn.matmul.fp32_precision) or x)
    ts.Unrolled(ts.ProximalPoint(A), 2)(torch.ones(1, 2))
    assert seen == {"ieee"} and torch.backends.mkldnn.matmul.fp32_precision == "bf16"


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
