"""The adapter, against the real deepinv."""

import pytest
import torch
from torch.testing import assert_close

import torchsplit as ts
from tests.linear.table import dense
from torchsplit.imaging import DeepinvPhysics
from torchsplit.spaces import blockwise, inner, norm

physics = pytest.importorskip("deepinv").physics
GRAY = (1, 8, 8)
PHYSICS = {
    "blur": (lambda: physics.Blur(torch.rand(1, 1, 3, 3), padding="reflect"), GRAY),
    "blur by fft": (lambda: physics.BlurFFT(GRAY, torch.rand(1, 1, 3, 3)), GRAY),
    "inpainting": (lambda: physics.Inpainting(GRAY, 0.5, noise_model=physics.GaussianNoise(0.1)), GRAY),
    "downsampling": (lambda: physics.Downsampling(GRAY, filter="bilinear", factor=2), GRAY),
    "mri": (lambda: physics.MRI((torch.rand(8, 8) > 0.5).float()), (2, 8, 8)),
    "tomography": (lambda: physics.Tomography(5, 8, normalize=False), GRAY),
    "stacked": (lambda: physics.Inpainting(GRAY, 0.5).stack(physics.Blur(torch.rand(1, 1, 3, 3))), GRAY),
}


@pytest.mark.parametrize("name", PHYSICS)
def test_adjoint_and_estimated_norm(name):
    build, shape = PHYSICS[name]
    H, x = DeepinvPhysics(build(), shape), torch.randn(2, *shape)
    y = blockwise(torch.randn_like, H(x))
    with torch.inference_mode():
        assert ((inner(H(x), y) - inner(x, H.adjoint(y))).abs() <= 1e-5 * norm(H(x)) * norm(y)).all()
    true = torch.linalg.matrix_norm(dense(lambda v: H(v.float()), x), 2)
    assert true <= H.prepare(x).norm_bound().min() <= 1.06 * true
    assert H.evidence() == "unknown"


def test_a_given_norm_is_declared_and_solves_the_same_problem():
    kernel, x = torch.rand(3, 3), torch.rand(1, *GRAY)
    ours = ts.Blur(kernel)
    theirs = DeepinvPhysics(physics.Blur(kernel[None, None]), GRAY, norm=float(kernel.sum()))
    assert theirs.evidence() == "declared"
    net = ts.Unrolled(ts.ForwardBackward(A=ts.L1(0.1)), depth=5)
    assert_close(*[net(torch.zeros_like(x), C=ts.LeastSquares(H, ours(x))) for H in (theirs, ours)])


def test_nonlinear_physics_is_refused():
    with pytest.raises(TypeError, match="LinearPhysics"):
        DeepinvPhysics(physics.Haze(), GRAY)
