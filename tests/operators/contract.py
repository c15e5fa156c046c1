"""Checks that every monotone operator must pass. A table of `Case` inherits them all:

@pytest.mark.parametrize(("case", "check"), pairs(CASES), ids=label)
def test_contract(case, check):
    check(case)
"""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode

from torchsplit.operators.base import cocoercivity_of, lipschitz_of
from torchsplit.spaces import Blocks, blockwise, from_leaves, inner, leaves, norm, scale, zeros_like

BATCH = 3


@dataclass(frozen=True)
class Case:
    """One operator.

    Attributes:
        build: ``build(t)`` makes it. ``t(array)`` gives a tensor in the precision and on the device under test, and
            a parameter where gradients are tested. ``t(array, fixed=True)`` is never a parameter.
        shape: Of one sample; a list of shapes for a product space.
        model: ``model(z)`` is the CVXPY objective of one sample, or a list of it and constraints.
        complex: Whether inputs are complex.
        tol: The accuracy in float64, for operators with an inner iteration.
        skip: Names of checks that do not apply.
    """

    name: str
    build: Callable
    shape: tuple | list
    model: Callable | None = None
    complex: bool = False
    tol: float = 1e-10
    skip: tuple = ()

    def operator(self, dtype=torch.float64, device="cpu", learnable=False):
        def t(array, fixed=False):
            array = np.asarray(array)
            kind = dtype.to_complex() if np.iscomplexobj(array) else dtype
            value = torch.tensor(array, dtype=kind).to(device)
            return nn.Parameter(value) if learnable and not fixed else value

        return self.build(t)

    def point(self, dtype=torch.float64, device="cpu", batch=BATCH):
        kind = dtype.to_complex() if self.complex else dtype
        if isinstance(self.shape, list):
            return Blocks([torch.randn(batch, *shape, dtype=kind, device=device) for shape in self.shape])
        return torch.randn(batch, *self.shape, dtype=kind, device=device)


def steps(dtype=torch.float64, device="cpu"):
    return torch.tensor([0.3, 1.0, 2.5], dtype=dtype).to(device)


def maps(A):
    """All that ``A`` can compute, as functions of a point and a step."""
    found = [A.resolvent, A.inverse_resolvent] if A.has_resolvent else []
    return [*found, lambda x, gamma: A(x)] if A.has_forward else found


def outputs(A, x, gamma):
    return [leaf for function in maps(A) for leaf in leaves(function(x, gamma))]


def ready(A, x, gamma):
    return A.prepare(x).factor(gamma)


def close(u, v, tol):
    for a, b in zip(leaves(u), leaves(v), strict=True):
        torch.testing.assert_close(a, b, atol=tol, rtol=tol)


def agrees_with_cvxpy(case):
    import cvxpy as cp

    x, gamma = 1.5 * case.point(), steps()
    ours = case.operator().resolvent(x, gamma).numpy()
    variables = [cp.Variable(case.shape, complex=case.complex) for _ in range(BATCH)]
    objective, constraints = 0, []
    for z, point, step in zip(variables, x.numpy(), gamma.tolist(), strict=True):
        model = case.model(z)
        value, *bounds = model if isinstance(model, list) else [model]
        parts = [cp.real(z) - point.real, cp.imag(z) - point.imag] if case.complex else [z - point]
        objective += step * value + sum(cp.sum_squares(part) for part in parts) / 2
        constraints += bounds
    with warnings.catch_warnings():  # The solver may miss these tolerances, yet be close enough for the comparison.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        cp.Problem(cp.Minimize(objective), constraints).solve(
            cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-9
        )
    np.testing.assert_allclose(ours, np.stack([z.value for z in variables]), atol=2e-4)


def satisfies_moreau(case):
    A, x, gamma = case.operator(), case.point(), steps()
    if A.has_resolvent:
        dual = A.inverse_resolvent(scale(1 / gamma, x), 1 / gamma)
        close(A.resolvent(x, gamma) + scale(gamma, dual), x, case.tol)
        close(ready(A.inverse(), x, gamma).resolvent(x, gamma), A.inverse_resolvent(x, gamma), case.tol)


def resolvent_inverts_forward(case):
    x, gamma = case.point(), steps()
    for A in (case.operator(), case.operator().inverse()):
        if A.has_resolvent and A.has_forward:
            z = A.resolvent(x, gamma)
            close(z + scale(gamma, A(z)), x, 10 * case.tol)
            close(A.prepare(x)(z), A(z), case.tol)


def keeps_its_constants(case):
    """Monotonicity, which is firm nonexpansiveness of the resolvent, and each constant, on pairs of the graph."""
    gamma = steps()
    A = ready(case.operator(), case.point(), gamma)
    alpha, beta, mu = cocoercivity_of(A), lipschitz_of(A), A.strong_monotonicity

    def graph(x):
        if not A.has_resolvent:
            return x, A(x)
        z = A.resolvent(x, gamma)
        return z, scale(1 / gamma, x - z)

    for size, gap in [(0.1, 0.1), (1, 0.01), (1, 1), (3, 0.1), (30, 30)] * 2:
        x = size * case.point()
        (z, u), (w, v) = graph(x), graph(x + gap * case.point())
        product, slack = inner(z - w, u - v), 100 * case.tol * size * gap
        assert (product >= -slack).all()
        assert mu is None or (product >= mu * norm(z - w) ** 2 - slack).all()
        assert alpha is None or (product / alpha >= norm(u - v) ** 2 - slack).all()
        assert beta is None or (norm(u - v) <= beta * norm(z - w) + slack).all()


def is_symmetric_if_a_subdifferential(case):
    A, x = case.operator(), blockwise(torch.Tensor.requires_grad_, case.point())
    if A.is_subdifferential:
        z, u, v = maps(A)[0](x, steps()), case.point(), case.point()
        Ju, Jv = (from_leaves(torch.autograd.grad(leaves(z), leaves(x), leaves(d), True), x) for d in (u, v))
        close(inner(Ju, v), inner(u, Jv), 100 * case.tol)


def prepared_equals_unprepared(case):
    A, x, gamma = case.operator(), case.point(), steps()
    before, state = blockwise(torch.clone, x), copy.deepcopy(A.state_dict())
    attributes = [set(vars(part)) for part in A.modules()]
    prepared = ready(A, case.point(), gamma)
    for B in (prepared, ready(prepared, x, gamma)):
        for step in (gamma, 2 * gamma, 0.7):
            close(outputs(B, x, step), outputs(A, x, step), case.tol)
    close(x, before, 0)
    close(list(A.state_dict().values()), list(state.values()), 0)
    assert attributes == [set(vars(part)) for part in A.modules()]


def keeps_samples_apart(case):
    A, gamma = case.operator(), steps()
    x = scale(torch.tensor([1e-3, 1, 1e3], dtype=torch.float64), case.point())
    together = outputs(A, x, gamma)
    for k in range(BATCH):
        alone = outputs(A, blockwise(lambda t, k=k: t[k : k + 1], x), float(gamma[k]))
        for a, b in zip(alone, together, strict=True):
            assert (a[0] - b[k]).abs().max() <= case.tol * (b[k].abs().max() + norm(x)[k])


def has_right_gradients(case):
    """Against central differences along one direction in the input, the step and every parameter at once."""
    A, x, gamma = case.operator(learnable=True), case.point(), steps()
    inputs = [t.requires_grad_() for t in (*leaves(x), gamma, *A.parameters())]
    probes = [torch.randn_like(t) for t in outputs(A, x, gamma)]

    def loss():
        return inner(outputs(ready(A, x, gamma), x, gamma), probes).sum()

    gradients = torch.autograd.grad(loss(), inputs, materialize_grads=True)
    for t, gradient in zip(inputs, gradients, strict=True):
        direction, start, values = torch.randn_like(t), t.detach().clone(), []
        with torch.no_grad():
            for h in (1e-6, -1e-6):
                t.copy_(start + h * direction)
                values.append(loss())
            t.copy_(start)
        slope = (gradient.conj() * direction).real.sum()
        close(slope, (values[0] - values[1]) / 2e-6, max(1e-6, 1e4 * case.tol))


def is_finite_at_zero_and_extremes(case):
    for dtype in (torch.float32, torch.float64):
        A = case.operator(dtype, learnable=True)
        gamma = torch.tensor([1e-4, 1, 1e2], dtype=dtype, requires_grad=True)
        for x in (zeros_like(case.point(dtype)), 1e-25 * case.point(dtype), 1e6 * case.point(dtype)):
            inputs = [t.requires_grad_() for t in (*leaves(x), gamma, *A.parameters())]
            values = outputs(ready(A, x, gamma), x, gamma)
            gradients = torch.autograd.grad(sum(t.real.sum() for t in values), inputs, materialize_grads=True)
            assert all(t.isfinite().all() for t in (*values, *gradients))


def follows_the_dtype(case):
    x = case.point(torch.float32)
    wide = blockwise(lambda t: t.to(torch.complex128 if case.complex else torch.float64), x)
    gamma = steps(torch.float32)
    single = outputs(ready(case.operator(torch.float32), x, gamma), x, gamma)
    for a, b in zip(single, outputs(case.operator(), wide, steps()), strict=True):
        assert a.dtype == leaves(x)[0].dtype
        close(a.to(b.dtype), b, max(1e-4, case.tol))


def runs_on_fake_cuda(case):
    """Reading a fake tensor's value raises, so this also finds any synchronisation with the host."""
    with FakeTensorMode(), torch.no_grad():
        x, gamma = case.point(torch.float32, "cuda"), steps(torch.float32, "cuda")
        A = ready(case.operator(torch.float32, "cuda"), x, gamma)
        values = leaves(maps(A)[0](x, gamma)) + (leaves(A(x)) if A.has_forward else [])
        assert {(t.device.type, t.shape) for t in values} == {("cuda", t.shape) for t in leaves(x)}


def runs_backward_on_meta(case):
    A, gamma = case.operator(torch.float32, "meta", learnable=True), steps(torch.float32, "meta")
    x = blockwise(torch.Tensor.requires_grad_, case.point(torch.float32, "meta"))
    sum(t.real.sum() for t in outputs(ready(A, x, gamma), x, gamma)).backward()
    assert all(t.grad.is_meta and t.grad.shape == t.shape for t in (*leaves(x), *A.parameters()))


def compiles_to_one_graph(case):
    A, x, gamma = case.operator(learnable=True), case.point(), steps()
    prepared = ready(A, x, gamma)

    def step(operator, x, gamma):
        values = leaves(operator.resolvent(x, gamma)) if operator.has_resolvent else []
        return values + (leaves(operator(x)) if operator.has_forward else [])

    torch.compiler.reset()
    close(torch.compile(step, backend="eager", fullgraph=True)(prepared, x, gamma), step(prepared, x, gamma), case.tol)


def runs_on_cuda(case):
    x, gamma = case.point(), steps()
    on_device, step = blockwise(torch.Tensor.cuda, x), gamma.cuda()
    found = outputs(ready(case.operator(device="cuda"), on_device, step), on_device, step)
    close([t.cpu() for t in found], outputs(case.operator(), x, gamma), 100 * case.tol)


CHECKS = [
    agrees_with_cvxpy,
    satisfies_moreau,
    resolvent_inverts_forward,
    keeps_its_constants,
    is_symmetric_if_a_subdifferential,
    prepared_equals_unprepared,
    keeps_samples_apart,
    has_right_gradients,
    is_finite_at_zero_and_extremes,
    follows_the_dtype,
    runs_on_fake_cuda,
    runs_backward_on_meta,
    compiles_to_one_graph,
]


def applies(check, case):
    A = case.operator() if check in (satisfies_moreau, resolvent_inverts_forward) else None
    if check is agrees_with_cvxpy and case.model is None:
        return False
    if check is satisfies_moreau and not A.has_resolvent:
        return False
    if check is resolvent_inverts_forward and not (A.has_resolvent and (A.has_forward or A.has_inverse_map)):
        return False
    return check.__name__ not in case.skip


def pairs(cases):
    """Every case with every check that applies to it, and one test on a real device."""
    found = [(case, check) for case in cases for check in CHECKS if applies(check, case)]
    no_device = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
    return found + [pytest.param(case, runs_on_cuda, marks=no_device) for case in cases]


def label(value):
    return value.name if isinstance(value, Case) else value.__name__
