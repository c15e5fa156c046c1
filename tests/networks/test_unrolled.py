import platform
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

import torchsplit as ts
from tests.iterations.problems import data, minimiser


def layer():
    return ts.CondatVu(B=ts.L1(torch.nn.Parameter(torch.tensor(0.3))))


def test_untied_layers_start_equal_and_have_their_own_weights():
    d = data()
    tied, untied = ts.Unrolled(layer(), 4), ts.Unrolled(layer(), 4, tied=False)
    assert len(list(untied.parameters())) == 4 * len(list(tied.parameters()))
    assert_close(untied(d.zeros(), C=d.fit()), tied(d.zeros(), C=d.fit()))


def test_going_past_the_trained_depth_converges():
    d = data()
    net = ts.Unrolled([ts.ForwardBackward(A=d.l1(), step=step) for step in (0.05, 0.1, 0.2)])
    assert_close(net(d.zeros(), C=d.fit(), depth=400), minimiser(l1=True)[0], atol=1e-5, rtol=0)


def test_different_methods_hand_on_the_primal_iterate():
    d = data()
    first, second = ts.ForwardBackward(A=d.l1()), ts.CondatVu(B=d.l1())
    expected = second(first(d.zeros(), C=d.fit()), C=d.fit(), L=ts.Matrix(d.L))
    assert_close(ts.Unrolled([first, second])(d.zeros(), C=d.fit(), L=ts.Matrix(d.L)), expected)


def test_checkpointing_saves_less_and_gives_the_same_gradients():
    d, results = data(), []
    for checkpoint in (False, True):
        net, sizes = ts.Unrolled(layer(), 20, checkpoint=checkpoint), []
        with torch.autograd.graph.saved_tensors_hooks(lambda t, s=sizes: s.append(t.numel()) or t, lambda t: t):
            x = net(d.zeros(), C=d.fit())
        results.append((sum(sizes), torch.autograd.grad(x.square().sum(), list(net.parameters()))))
    assert results[1][0] < results[0][0] / 2
    assert_close(results[1][1], results[0][1])


DEEP_AND_CHECKPOINTED = """
import os, pathlib, torch, torchsplit as ts

def resident():
    return int(pathlib.Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

y, net = torch.rand(4, 1, 64, 64), ts.Unrolled(ts.ForwardBackward(), 80, checkpoint=True)
C = ts.learned.Ridge(1, filters=32) + ts.LeastSquares(ts.Identity(), y)
net(y, C=C, depth=2)
before = resident()
x = net(y, C=C)
print((resident() - before) / (32 * y.nbytes))
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the heap in question is glibc's")
def test_a_checkpointed_process_does_not_grow_by_the_filter_responses_of_each_layer():
    run = subprocess.run([sys.executable, "-c", DEEP_AND_CHECKPOINTED], capture_output=True, text=True, check=True)
    assert float(run.stdout) < 40


def test_weights_move_between_an_unrolled_net_and_an_equilibrium():
    d, unrolled, equilibrium = data(), ts.Unrolled(layer(), 600), ts.Equilibrium(layer(), tol=1e-9)
    with torch.no_grad():
        for parameter in unrolled.parameters():
            parameter += 0.2
    equilibrium.load_state_dict(unrolled.state_dict())
    assert_close(equilibrium(d.zeros(), C=d.fit()), unrolled(d.zeros(), C=d.fit()), atol=1e-6, rtol=0)


def test_layers_that_share_an_operator_prepare_it_once():
    calls = []

    class Counted(ts.L1):
        def prepare(self, x):
            calls.append(x)
            return super().prepare(x)

    d, shared = data(), Counted(0.1)
    ts.Unrolled([ts.ForwardBackward(A=shared) for _ in range(5)])(d.zeros(), C=d.fit())
    assert len(calls) == 1


def test_a_bad_depth_is_named():
    for build in (lambda: ts.Unrolled(layer()), lambda: ts.Unrolled(layer(), 0), lambda: ts.Unrolled([layer()], 2)):
        with pytest.raises(ValueError, match="depth"):
            build()


def test_a_norm_bound_is_worked_out_once_a_call(monkeypatch):
    d, calls, eigvalsh = data(), [], torch.linalg.eigvalsh
    monkeypatch.setattr(torch.linalg, "eigvalsh", lambda M: calls.append(M) or eigvalsh(M))
    ts.Unrolled(layer(), 5, tied=False)(d.zeros(), C=d.fit())
    assert len(calls) == 1
