"""Iterations reuse their pages, and the allocator is left as it was."""

import subprocess
import sys

import pytest

from torchsplit.networks.engine import heap

SCRIPT = """
import ctypes, resource, torch
from torchsplit.networks.engine.heap import _libc, reusing_memory


def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        for block in [ctypes.memset(_libc.malloc(2**20), 1, 2**20) for _ in range(12)]:
            _libc.free(block)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before


before = faults()
with reusing_memory(torch.empty(2**16)):
    during = faults()
print(before, during, faults())
"""


@pytest.mark.skipif(not heap._IS_GLIBC, reason="needs glibc")
def test_pages_are_reused_during_a_call_and_given_back_after_it():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True)
    before, during, after = map(int, done.stdout.split())
    assert during < before / 5 < after
