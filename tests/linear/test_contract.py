"""What every linear map promises."""

import functools

import pytest
import torch
from torch.testing import assert_close

import torchsplit as ts
from tests.linear.table import BATCH, MAPS, REPEATS, dense, flat
from torchsplit.spaces import as_scalar, blockwise, inner, leaves, norm, scale

every_map = pytest.mark.parametrize("name", MAPS)
GAMMA = torch.tensor([0.01, 1.0, 50.0], dtype=torch.float64)


def close(u, v, tolerance=1e-12):
    u, v = flat(u), flat(v)
    assert u.shape == v.shape
    assert ((u - v).norm(dim=1) <= tolerance * v.norm(dim=1)).all()


@functools.cache
def matrices(name):
    case = MAPS[name]
    return torch.stack([dense(case.make(only=k), case.input()) for k in range(BATCH)])


def times(matrix, v):
    return (matrix @ flat(v)[..., None])[..., 0]


def coefficients(L):
    return [t.requires_grad_() for t in (*L.parameters(), *L.buffers()) if t.is_floating_point() or t.is_complex()]


def everything(L, x, gamma):
    """One number that depends on all that a solver uses."""
    P = L.prepare(x)
    solver = P.normal_solver(gamma, x)
    vectors = [P(x), P.adjoint(P(x)), P.normal(x), *([solver(x)] if solver else [])]
    return sum(flat(v).sin().sum() for v in vectors) + as_scalar(P.lower_bound(), x).sum(), P.norm_bound()


def test_the_table_holds_every_public_map():
    public = [getattr(package, name) for package in (ts.linear, ts.imaging) for name in package.__all__]
    classes = {c for c in public if isinstance(c, type) and issubclass(c, ts.LinearOperator)}
    tested = {type(part) for case in MAPS.values() for part in case.make().modules()}
    optional = {ts.imaging.DeepinvPhysics, ts.imaging.NonCartesianMRI}
    assert classes - tested == {ts.LinearOperator, *optional}


@every_map
def test_each_sample_gets_its_own_matrix_and_transpose(name):
    case, A = MAPS[name], matrices(name)
    L, x = case.make(), scale(torch.tensor([1e-3, 1, 1e3]), case.input())
    y = blockwise(torch.randn_like, L(x))
    before = flat([x, y]).clone()
    for K in (L, L.prepare(x), L.prepare(x).prepare(x)):
        close(K(x), times(A, x))
        close(K.adjoint(y), times(A.mT, y))
        close(K.normal(x), times(A.mT @ A, x))
        assert ((inner(K(x), y) - inner(x, K.adjoint(y))).abs() <= 1e-13 * norm(K(x)) * norm(y)).all()
    assert torch.equal(flat([x, y]), before)


@every_map
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_bounds_enclose_the_singular_values(name, dtype):
    case, A = MAPS[name], matrices(name)
    values = torch.linalg.svdvals(A)
    largest, smallest = values[:, 0], values[:, -1] * (A.shape[1] >= A.shape[2])
    L = case.make()
    P = L.prepare(case.input(dtype=dtype))
    # Rounding the coefficients to single precision changes the map itself.
    rounding = 1e-14 if dtype == torch.float64 else 1e-7
    for K in (L, P):
        assert (K.norm_bound() >= largest * (1 - rounding)).all()
        assert (K.lower_bound() <= smallest + rounding * largest).all()
    assert (P.norm_bound() <= case.slack * largest).all()
    alone = case.make(only=1).prepare(case.input(1, dtype)).norm_bound()
    assert_close(as_scalar(P.norm_bound(), A).expand(BATCH)[1], as_scalar(alone, A).reshape(()), rtol=1e-5, atol=0)


@every_map
def test_flags_and_normal_solver(name):
    case, A = MAPS[name], matrices(name)
    L, x = case.make(), case.input()
    identity = torch.eye(A.shape[2], dtype=A.dtype)
    for claimed, gram in [(L.is_isometry, A.mT @ A), (L.is_coisometry, A @ A.mT)]:
        assert not claimed or (gram - torch.eye(gram.shape[1])).abs().max() < 1e-14
    for K, gamma in [(L, 0.7), (L.prepare(x), GAMMA), (L.prepare(x), GAMMA[2])]:
        solver = K.normal_solver(gamma, x)
        assert (solver is not None) == case.solver
        if solver:
            system = identity + as_scalar(gamma, x).reshape(-1, 1, 1) * A.mT @ A
            close(solver(x), torch.linalg.solve(system, flat(x)[..., None])[..., 0], 1e-11)


@every_map
def test_precision_follows_the_input(name):
    case, A = MAPS[name], matrices(name)
    L, x = case.make(), case.input(dtype=torch.float32)
    for K in (L, L.prepare(x), L.prepare(case.input())):
        solver = K.normal_solver(GAMMA.float(), x)
        for v in (K.adjoint(K(x)), K.normal(x), solver(x) if solver else x):
            assert [(t.dtype, t.shape) for t in leaves(v)] == [(t.dtype, t.shape) for t in leaves(x)]
        close(K(x), times(A.float(), x), 1e-5)


@every_map
def test_gradients_match_finite_differences(name):
    case = MAPS[name]
    L, x, gamma = case.make(), case.input(), GAMMA.clone()
    variables = [*[t.requires_grad_() for t in (*leaves(x), gamma)], *coefficients(L)]

    def loss():
        value, bound = everything(L, x, gamma)
        return value + as_scalar(bound, x).sum() if case.smooth_bound else value

    gradients = torch.autograd.grad(loss(), variables, allow_unused=True)
    directions = [torch.randn_like(t) * t.detach().abs() for t in variables]
    slope = sum((g.conj() * d).real.sum() for g, d in zip(gradients, directions, strict=True) if g is not None)
    values = []
    with torch.no_grad():
        for step in (1e-7, -2e-7):
            for t, d in zip(variables, directions, strict=True):
                t += step * d
            values.append(loss())
    assert_close(slope, (values[0] - values[1]) / 2e-7, rtol=1e-5, atol=1e-5)


@every_map
def test_zeros_give_finite_values_and_gradients(name):
    case = MAPS[name]
    L, x = case.make(), blockwise(lambda t: t.zero_().requires_grad_(), case.input())
    variables = [*leaves(x), *coefficients(L)]
    with torch.no_grad():
        for t in variables:
            t.zero_()
    value, bound = everything(L, x, GAMMA)
    total = value + as_scalar(bound, x).sum()
    assert total.isfinite()
    assert all(g is None or g.isfinite().all() for g in torch.autograd.grad(total, variables, allow_unused=True))


@every_map
def test_inference_mode_and_no_state(name):
    case = MAPS[name]
    with torch.inference_mode():
        L, x = case.make(), case.input()
        attributes = [dict(vars(part)) for part in L.modules()]
        P = L.prepare(x)
        close(P.adjoint(P(x)), times(matrices(name).mT @ matrices(name), x))
    for part, before in zip(L.modules(), attributes, strict=True):
        assert vars(part).keys() == before.keys()
        assert all(vars(part)[key] is value for key, value in before.items())


@every_map
def test_backward_on_meta(name):
    case = MAPS[name]
    L, x = case.make().to("meta"), blockwise(torch.Tensor.requires_grad_, case.input(device="meta"))
    variables = [*leaves(x), *coefficients(L)]
    P = L.prepare(x)
    gradients = torch.autograd.grad(flat(P.adjoint(P(x))).sum(), variables)
    assert [(g.shape, g.is_meta) for g in gradients] == [(t.shape, True) for t in variables]


@pytest.mark.parametrize("name", [name for name in MAPS if name not in REPEATS])
def test_a_prepared_step_compiles_as_one_graph(name):
    case = MAPS[name]
    x = case.input()
    P = case.make().prepare(x)
    solver = P.normal_solver(GAMMA, x) or (lambda v: v)

    def step(v):
        return solver(P.adjoint(P(v)))

    torch.compiler.reset()
    close(torch.compile(step, backend="eager", fullgraph=True)(x), step(x))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@every_map
def test_cuda_equals_the_cpu(name):
    case, A = MAPS[name], matrices(name)
    x = case.input()
    there = blockwise(torch.Tensor.cuda, x)
    P = case.make().cuda().prepare(there)
    close(blockwise(torch.Tensor.cpu, P.adjoint(P(there))), times(A.mT @ A, x))
