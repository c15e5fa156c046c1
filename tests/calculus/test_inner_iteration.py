import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchsplit as ts
from torchsplit.operators.inner.iterated import with_tolerance

TURN = torch.tensor([[0.0, 1.0], [-1.0, 0.0]], dtype=torch.float64)


class Counted(torch.nn.Module):
    """The resolvent of a quarter turn. Its reflector is an isometry, the worst case of the inner iteration."""

    calls = 0

    def forward(self, x):
        self.calls += 1
        return (x - x @ TURN.to(x).T) / 2


@given(st.floats(0.05, 20), st.floats(1e-9, 0.1))
def test_the_error_is_within_the_tolerance(gamma, tolerance):
    x, J = torch.randn(1, 2, dtype=torch.float64), Counted()
    exact = x @ torch.linalg.inv(torch.eye(2) + gamma * TURN).T
    assert (ts.FirmMap(J, tolerance=tolerance).resolvent(x, gamma) - exact).norm() <= tolerance * (x - J(x)).norm()


@pytest.mark.parametrize(("gamma", "calls"), [(1.0, 1), (1.01, 3), (1.1, 5), (2.0, 14)])
def test_cost_near_the_natural_step(gamma, calls):
    J = Counted()
    ts.FirmMap(J).resolvent(torch.randn(1, 2), gamma)
    assert J.calls == calls


def test_the_tolerance_can_be_replaced_after_factoring_and_at_any_depth():
    J, x, gamma = Counted(), torch.randn(1, 2), torch.tensor(2.0)
    A = ts.FirmMap(J).prepare(x).factor(gamma)
    A.replace(tolerance=0.1).resolvent(x, gamma)
    assert J.calls == 3
    with_tolerance(ts.Product([ts.Shifted(A), ts.L1()]), 0.1, [A]).resolvent([x, x], gamma)
    assert J.calls == 6
    assert A.tolerance is None


def test_a_factored_resolvent_reads_no_value(monkeypatch):
    x, gamma = torch.randn(2, 2), torch.tensor([0.5, 2.0])
    A = ts.FirmMap(torch.tanh).prepare(x).factor(gamma)
    monkeypatch.setattr(torch.Tensor, "__float__", None)
    monkeypatch.setattr(torch.Tensor, "tolist", None)
    assert A.resolvent(x, gamma).isfinite().all()
    with pytest.raises(TypeError):
        A.resolvent(x, gamma.clone())


def test_memory_does_not_grow_with_the_inner_steps():
    def nodes(gamma):
        seen, waiting = set(), [ts.FirmMap(torch.tanh).resolvent(torch.randn(1, 2, requires_grad=True), gamma).grad_fn]
        while waiting:
            node = waiting.pop()
            if node is not None and node not in seen:
                seen.add(node)
                waiting += [following for following, _ in node.next_functions]
        return len(seen)

    assert nodes(1.2) == nodes(30.0)


def test_second_derivatives_are_refused_by_autograd_and_given_by_torch_func():
    A, x = ts.FirmMap(torch.tanh), torch.tensor([[0.7]], dtype=torch.float64, requires_grad=True)
    with pytest.raises(RuntimeError, match="second derivative"):
        torch.autograd.grad(A.resolvent(x, 1.5).sum(), x, create_graph=True)
    second = torch.func.grad(lambda x: torch.func.grad(lambda x: A.resolvent(x, 1.5).sum())(x).sum())(x)
    differences = A.resolvent(x + 1e-4, 1.5) - 2 * A.resolvent(x, 1.5) + A.resolvent(x - 1e-4, 1.5)
    assert_close(second, differences / 1e-8, rtol=1e-5, atol=0)


def test_an_exported_graph_counts_its_own_steps():
    class Resolvent(torch.nn.Module):
        def forward(self, x, gamma):
            return ts.FirmMap(torch.tanh).factor(gamma).resolvent(x, gamma)

    x = torch.randn(2, 3)
    exported = torch.export.export(Resolvent(), (x, torch.tensor(1.0))).module()
    assert_close(exported(x, torch.tensor(3.0)), Resolvent()(x, torch.tensor(3.0)))


@pytest.mark.parametrize("role", ["A", "B", "gradient", "field"])
@pytest.mark.parametrize("weight", [1.0, 4.0])
def test_a_default_step_costs_one_pass_of_an_operator_with_a_natural_step(role, weight):
    calls, y = [], torch.randn(2, 3, requires_grad=True)
    prox = ts.FirmMap(lambda x: calls.append(0) or x / 2)
    prox.holds_step = role in ("A", "B")  # Otherwise ProximalADMM keeps the default that saved steps refer to.
    prior, fit = weight * prox, ts.SquaredL2(0.2, center=y)
    method = {
        "A": ts.ProximalADMM(prior, fit),
        "B": ts.ProximalADMM(fit, prior),
        "gradient": ts.Backtracking(prior, fit),
        "field": ts.Backtracking(prior, ts.CustomForward(lambda x: 0.2 * (x - y))),
    }[role].requires_grad_(False)
    counts = []
    for depth in (2, 5):
        calls.clear()
        ts.Unrolled(method, depth)(y)
        counts.append(len(calls))
    assert counts[1] - counts[0] == 3 and counts[0] <= 4
    torch.testing.assert_close(ts.solve(method, y).x, 0.2 * y / (0.2 + weight), atol=1e-4, rtol=0)
