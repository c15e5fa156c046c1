"""Two gloo processes on loopback, against one process that sees both halves of the batch."""

import os
import sys
from datetime import timedelta

import pytest
import torch
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils import parameters_to_vector as flat

import torchsplit as ts
from tests.training.toys import run_processes, write_images
from torchsplit.training.command import TrainingCLI

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs a fork server")
KINDS = ["unrolled", "equilibrium"]


def network(kind):
    torch.manual_seed(0)
    layer = ts.ForwardBackward(A=ts.L1(nn.Parameter(torch.tensor(0.05))))
    net = ts.Unrolled(layer, depth=4) if kind == "unrolled" else ts.Equilibrium(layer, tol=1e-10, max_iter=5000)
    return net.double()


def problem(rows):
    """The second half is ill conditioned, and needs more iterations."""
    generator = torch.Generator().manual_seed(1)
    y = torch.randn(4, 6, generator=generator, dtype=torch.float64)
    gains = torch.ones(4, 6, dtype=torch.float64)
    gains[2:] = torch.linspace(0.3, 1, 6)
    return y[rows], ts.Mask(gains[rows])


def gradient(net, rows):
    """Two forwards, the second on the result of the first, and one backward."""
    y, H = problem(rows)
    x = net(torch.zeros_like(y), C=ts.LeastSquares(H, y))
    x = net(torch.zeros_like(y), C=ts.LeastSquares(H, x))
    (x - y).square().mean().backward()
    return flat(parameter.grad for parameter in net.parameters())


def worker(rank, folder):
    torch.set_num_threads(1)
    os.environ.update(GLOO_SOCKET_IFNAME="lo0" if sys.platform == "darwin" else "lo", LOCAL_RANK=str(rank))
    store = (folder / "store").as_uri()
    distributed.init_process_group("gloo", init_method=store, rank=rank, world_size=2, timeout=timedelta(minutes=4))
    rows = slice(2 * rank, 2 * rank + 2)
    report = {kind: gradient(DistributedDataParallel(network(kind)), rows) for kind in KINDS}
    y, H = problem(rows)
    report["iterations"] = network("equilibrium").solve(torch.zeros_like(y), C=ts.LeastSquares(H, y)).iterations.max()

    sys.argv[1:] = []
    small = f"--data.folder={folder / 'images'}", "--data.patch_size=16", "--data.batch_size=2"
    limits = "--trainer.devices=2", "--trainer.max_steps=3", "--data.batches_per_epoch=2"
    # With a time limit the rate follows the clock, and each process has its own.
    clock = "--trainer.max_time=00:00:05:00"
    program = TrainingCLI(["--config=ddp", "--device=cpu", f"--out={folder / 'run'}", clock, *small, *limits])
    report["start"] = flat(program.model.restorer.parameters()).detach()
    program.fit()
    report["end"] = flat(program.model.restorer.parameters()).detach()
    torch.save(report, folder / f"{rank}.pt")
    distributed.destroy_process_group()


def test_two_processes_agree_with_one(tmp_path):
    write_images(tmp_path / "images", size=24)
    assert run_processes(worker, [0, tmp_path], [1, tmp_path]) == [0, 0]
    first, second = (torch.load(tmp_path / f"{rank}.pt", weights_only=True) for rank in range(2))
    assert first["iterations"] < second["iterations"]
    for kind in KINDS:
        expected = gradient(network(kind), slice(None))
        assert not torch.allclose(expected, gradient(network(kind), slice(0, 2)))
        for report in (first, second):
            torch.testing.assert_close(report[kind], expected, rtol=1e-7, atol=1e-10)

    assert not torch.equal(first["start"], first["end"])
    assert torch.equal(first["end"], second["end"])
    assert torch.equal(flat(ts.load(tmp_path / "run/last.safetensors").parameters()), first["end"])
    assert torch.load(tmp_path / "run/last.ckpt", weights_only=True)["global_step"] == 3
