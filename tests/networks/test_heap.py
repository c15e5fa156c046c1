"""Iterations reuse their pages, and the allocator is left as it was."""

import subprocess
import sys

import pytest

from torchsplit.networks.engine import heap

SCRIPT = """
import resource, torch
from torchsplit.networks.engine.heap import reusing_memory

torch.set_num_threads(1)


def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        [torch.ones(2**18) for _ in range(12)]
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
