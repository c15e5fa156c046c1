"""Run the entries on a device, compare them with the CPU, and print each fault.

    python -m tests.device.run [--device cuda] [--verbose] [PATTERN]

The simulated device runs each entry twice: as CUDA, where its launches and waits are held to the limits, and as the
default device and without float64.
"""

import argparse
import re
import sys
import time
import traceback
import warnings
from contextlib import nullcontext

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from tests.device.entries import ENTRIES


def mover(device):
    """Moves a tensor or a module to ``device``, in single precision."""

    def on(value):
        if isinstance(value, nn.Module):
            return value._apply(on)
        single = {torch.float64: torch.float32, torch.complex128: torch.complex64}.get(value.dtype, value.dtype)
        return value.to(single).to(device)

    return on


def numbers(result):
    for leaf in tree_leaves(result):
        if isinstance(leaf, list | tuple):
            yield from numbers(list(leaf))
        else:
            yield (
                leaf.detach().cpu() if isinstance(leaf, Tensor) else torch.tensor(leaf) if type(leaf) is float else leaf
            )


def outcome(entry, device, setting=None, account=None):
    """The entry's results. What the call alone costs is left in ``account``."""
    torch.manual_seed(0)
    call = entry.build(mover(device))
    if account:
        account.clear()
    with setting or nullcontext():
        result = call()
    cost = (account.launches, account.waits.copy()) if account else None
    return list(numbers(result)), cost


def compare(entry, found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        if isinstance(ours, Tensor) and (ours.is_floating_point() or ours.is_complex()):
            torch.testing.assert_close(ours, theirs, rtol=0, atol=entry.tolerance * float(theirs.abs().max()) + 1e-6)
        else:
            assert torch.equal(ours, theirs) if isinstance(ours, Tensor) else ours == theirs, f"{ours} is not {theirs}"


def as_cuda(entry, expected):
    from tests.device.simulated import DEVICE, Running, account

    account.double = True
    with Running():
        found, (launches, waits) = outcome(entry, DEVICE, account=account)
    compare(entry, found, expected)
    cost = f"{launches} launches, {waits.total()} waits {dict(waits.most_common(4))}"
    assert launches <= entry.launches and waits.total() <= entry.waits, (
        f"{cost}; allowed {entry.launches}, {entry.waits}"
    )
    return cost


def as_default_without_double(entry, expected):
    from tests.device.simulated import DEVICE, Running, account

    account.double = False
    with Running():
        found, _ = outcome(entry, DEVICE, DEVICE)
    compare(entry, found, expected)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pattern", nargs="?", default="", help="a regular expression for the entries' names")
    parser.add_argument("--device", help="a real device, in place of the simulated one")
    parser.add_argument("--verbose", action="store_true", help="print each entry's counts and seconds")
    args, faults = parser.parse_args(), 0
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")

    def on_the_real_device(entry, expected):
        compare(entry, outcome(entry, args.device)[0], expected)

    names = [name for name in ENTRIES if re.search(args.pattern, name)]
    for name in names:
        for check in [on_the_real_device] if args.device else [as_cuda, as_default_without_double]:
            start = time.process_time()
            try:
                if check is not as_default_without_double:
                    expected = outcome(ENTRIES[name], "cpu")[0]
                cost = check(ENTRIES[name], expected)
            except Exception as error:
                frames = [f for f in traceback.extract_tb(error.__traceback__) if "torchsplit" in f.filename][-3:]
                places = [f"{re.split('torchsplit.', f.filename)[-1]}:{f.lineno}" for f in frames]
                print(f"FAULT {name}, {check.__name__}: {' '.join(str(error).split())[:300]}", *places, flush=True)
                faults += 1
            else:
                if args.verbose and cost:
                    print(f"{name}: {cost}, {time.process_time() - start:.2f} s", flush=True)
    print(f"{len(names)} entries, {faults} faults")
    return 1 if faults or not names else 0


if __name__ == "__main__":
    sys.exit(main())
