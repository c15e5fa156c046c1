import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsplit as ts
from torchsplit.imaging.restorers.guide import Guide
from torchsplit.learned.activations import PooledClip
from torchsplit.learned.filter_bank import FilterBank
from torchsplit.spaces import inner

SIZES = {1: (9,), 2: (4, 5), 3: (2, 3, 3)}


def guided(ndim):
    return ts.learned.GuidedRidge(2, filters=8, kernel_size=3, ndim=ndim)(9 * torch.randn(1, 8, *SIZES[ndim]))


PRIORS = {
    "clip": lambda ndim: ts.learned.Ridge(2, filters=8, kernel_size=3, ndim=ndim),
    "pooled": lambda ndim: ts.learned.Ridge(2, filters=8, kernel_size=3, ndim=ndim, B=PooledClip(8, 3, 3, ndim)),
    "spline": lambda ndim: ts.learned.Ridge(2, filters=8, kernel_size=3, ndim=ndim, B=ts.learned.Spline(8)),
    "guided": guided,
}


@torch.no_grad()
def scrambled(module, size):
    for parameter in module.parameters():
        parameter.normal_(0, size)
    return module.double()


def dense(L, shape):
    return L(torch.eye(torch.Size(shape).numel()).double().reshape(-1, *shape)).flatten(1)


@given(
    st.lists(st.integers(1, 5), min_size=1, max_size=3),
    st.integers(1, 2),
    st.sampled_from([3, 5]),
    st.sampled_from([0.0, 1e-20, 1.0, 1e20]),
)
def test_the_filters_keep_their_bound_at_every_size_and_weight(size, channels, kernel, spread):
    L = scrambled(FilterBank(channels, 4, kernel, len(size), 9.0), spread)
    assert torch.linalg.matrix_norm(dense(L, (channels, *size)), 2) <= L.norm_bound() <= 3


def test_the_bound_is_nearly_attained():
    L = FilterBank(1, 8, 5, 2, 16.0).double()
    assert 0.97 * L.norm_bound() < torch.linalg.matrix_norm(dense(L, (1, 20, 20)), 2) <= L.norm_bound()


@pytest.mark.parametrize("ndim", SIZES)
@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.parametrize("spread", [0.5, 30.0])
def test_the_jacobian_is_symmetric_and_within_the_declared_constants(name, ndim, spread):
    prior, x = scrambled(PRIORS[name](ndim), spread), 0.1 * torch.randn(1, 2, *SIZES[ndim]).double()
    jacobian = torch.func.jacfwd(prior.prepare(x))(x).reshape(x.numel(), -1).detach()
    torch.testing.assert_close(jacobian, jacobian.T)
    eigenvalues = torch.linalg.eigvalsh(jacobian)
    assert prior.is_subdifferential
    assert eigenvalues[0] >= -1e-9
    assert eigenvalues[-1] <= min(prior.lipschitz, 1 / prior.cocoercivity) * (1 + 1e-9)


def test_the_clip_is_the_gradient_of_its_potential():
    clip, u = scrambled(PooledClip(4, 2, 3, 1), 1.0), torch.randn(1, 4, 6).double().requires_grad_()
    squares = torch.nn.functional.pad(u[0] ** 2, (1, 1))
    potential = 0
    for shares, window, t in zip(
        clip.membership.softmax(0), clip.pooling.softmax(2), clip.log_threshold.exp(), strict=True
    ):
        for i in range(6):
            potential = potential + t**2 * (1 + shares @ squares[:, i : i + 3] @ window[0] / t**2).sqrt()
    torch.testing.assert_close(clip(u), torch.autograd.grad(potential, u)[0])


@pytest.mark.parametrize("name", PRIORS)
def test_the_resolvent_solves_its_equation_for_each_sample(name):
    prior, x = (
        PRIORS[name](2).double(),
        torch.randn(3, 2, 4, 5).double() * torch.tensor([1e-3, 1, 1e3]).view(3, 1, 1, 1),
    )
    gamma = torch.tensor([0.1, 1.0, 0.3]).double()
    with torch.no_grad():
        p = prior.resolvent(x, gamma)
        torch.testing.assert_close(p + gamma.view(3, 1, 1, 1) * prior(p), x)
        torch.testing.assert_close(prior.resolvent(x[:1], 0.1), p[:1])


def test_the_resolvent_is_differentiable():
    prior, x = PRIORS["clip"](1).double(), torch.randn(1, 2, 5).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda x, _: prior.resolvent(x, 0.2), (x, prior.L.weight), fast_mode=True)


@pytest.mark.parametrize("name", ["clip", "pooled", "guided"])
def test_a_constant_is_left_alone_up_to_the_border_with_finite_gradients(name):
    prior = PRIORS[name](2)
    for value in (0.0, 0.7):
        output = prior(torch.full((1, 2, 4, 5), value))
        assert output.abs().max() < 1e-5
        assert all(g.isfinite().all() for g in torch.autograd.grad(output.square().sum(), list(prior.parameters())))


@pytest.mark.parametrize("name", ["pooled", "guided"])
def test_cocoercive_on_complex_images(name):
    prior, (x, z) = PRIORS[name](2).double(), 0.1 * torch.randn(2, 5, 2, 4, 5, dtype=torch.complex128)
    change = prior(x) - prior(z)
    assert (inner(change, x - z) >= prior.cocoercivity * inner(change, change)).all()


def test_a_prepared_prior_traces():
    x = torch.randn(1, 2, 4, 5)
    prior = PRIORS["pooled"](2)
    torch.testing.assert_close(torch.compile(prior.prepare(x), fullgraph=True, backend="eager")(x), prior(x))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.learned.Ridge(0), "channels"),
        (lambda: ts.learned.Ridge(1, filters=6, ndim=3), "multiple of 4"),
        (lambda: ts.learned.Ridge(1, kernel_size=4), "odd"),
        (lambda: ts.learned.Ridge(1, ndim=4), "ndim"),
        (lambda: ts.learned.Ridge(1, max_gain=0), "max_gain"),
        (lambda: ts.learned.Ridge(1)(torch.ones(1, 3, 8, 8)), r"\(batch, 1, height, width\)"),
        (lambda: guided(2).prepare(torch.ones(1, 2, 8, 8)), "local weights have shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("guided", [False, True])
def test_bands_of_rows_give_what_the_whole_image_gives(guided, monkeypatch):
    monkeypatch.setattr("torchsplit.learned.filter_bank.BAND", 1)
    x = torch.randn(2, 3, 49, 7, dtype=torch.float64)
    pooled = scrambled(ts.learned.Ridge(3, filters=4, B=PooledClip(4, 2, 5, 2)), 1.0)
    prior = (ts.learned.GuidedRidge(3, filters=4)(torch.randn(2, 4, 49, 7)) if guided else pooled).prepare(x)
    with torch.no_grad():
        # It remembers results, which neither a change to its input nor one to its output may spoil.
        for change in (0, 0, 0, 1, 0):
            x[1, 2, 48, 6] += change
            torch.testing.assert_close(found := prior(x), prior.L.adjoint(prior.B(prior.L(x))))
            found.zero_()
        for t in (*prior.B.parameters(), *prior.B.buffers(), *filter(torch.is_tensor, vars(prior.B).values())):
            t.mul_(0.5)
        torch.testing.assert_close(prior(x), prior.L.adjoint(prior.B(prior.L(x))))


@torch.no_grad()
def test_a_guide_gives_the_same_logits_by_bands(monkeypatch):
    guide, image, sigma = scrambled(Guide(1, 4, (4, 6), (1, 1)), 0.3), torch.rand(2, 1, 139, 7), torch.rand(2)
    whole = guide(image, sigma)
    monkeypatch.setattr("torchsplit.learned.filter_bank.BAND", 1)
    monkeypatch.setattr("torchsplit.linear.onednn.SMALLEST", 0)
    torch.testing.assert_close(guide(image, sigma), whole, atol=1e-5 * whole.abs().max().item(), rtol=0)
