"""Every closed form, with weights and offsets that are not the defaults, and its function in CVXPY."""

import cvxpy as cp
import numpy as np
import torch

import torchsplit as ts
from tests.operators.contract import Case

rng = np.random.default_rng(0)


def real(*shape):
    return rng.standard_normal(shape)


def both(*shape):
    return real(*shape) + 1j * real(*shape)


def half_square(z):
    return cp.sum_squares(z) / 2


def rows(z):
    return sum(cp.norm(z[k], 2) for k in range(z.shape[0]))


def embedded(z):
    """The real matrix that has each singular value of ``z`` twice."""
    return cp.bmat([[cp.real(z), -cp.imag(z)], [cp.imag(z), cp.real(z)]])


c, cz, b, bz = real(5), both(5), real(3), both(3)
positive, signs = rng.uniform(0.2, 1.5, 5), np.array([1.0, -1, -1, 1, 1])
counts = np.array([0.0, 1, 4, 2, 7])
wide, widez, square, squarez = real(3, 5), both(3, 5), real(5, 5), both(5, 5)
definite = square @ square.T / 5 + 0.2 * np.eye(5)
definitez = squarez @ squarez.conj().T / 10 + 0.2 * np.eye(5)
skew = square - square.T
V = (5,)


class Opaque(ts.LinearOperator):
    """A matrix that offers no closed-form solve."""

    def __init__(self, M):
        super().__init__()
        self.hold("M", M)

    def forward(self, x):
        return torch.nn.functional.linear(x, self.M)

    def adjoint(self, y):
        return y @ self.M.conj()

    def norm_bound(self):
        return self.M.abs().square().sum().sqrt()


def real_and_complex(name, build, shape, model, complex_model=None):
    # Tracing is slow, and the complex case runs the same lines, apart from those that L1 and GroupL2 cover.
    traced = ("runs_on_fake_cuda", "runs_backward_on_meta", "compiles_to_one_graph")
    skip = () if name in ("L1", "GroupL2") else traced
    return [
        Case(name, build, shape, model, skip=skip),
        Case(f"{name}-complex", build, shape, complex_model or model, True),
    ]


NORMS = [
    *real_and_complex("L1", lambda t: ts.L1(t(0.7)), V, lambda z: 0.7 * cp.norm1(z)),
    Case("L1-entrywise", lambda t: ts.L1(t(positive[None])), V, lambda z: positive @ cp.abs(z)),
    *real_and_complex("L2", lambda t: ts.L2(t(1.3)), V, lambda z: 1.3 * cp.norm(z, 2)),
    *real_and_complex("Linf", lambda t: ts.Linf(t(1.7)), V, lambda z: 1.7 * cp.max(cp.abs(z))),
    *real_and_complex("GroupL2", lambda t: ts.GroupL2(t(0.8), dim=1), (2, 3), lambda z: 0.8 * rows(z.T)),
    Case(
        "GroupL2-indices",
        lambda t: ts.GroupL2(t(positive[None, :2]), groups=[[4, 0, 2], [1]]),
        V,
        lambda z: positive[0] * cp.norm(z[[0, 2, 4]]) + positive[1] * cp.abs(z[1]),
    ),
    *real_and_complex(
        "Nuclear",
        lambda t: ts.Nuclear(t(0.9)),
        (3, 2),
        lambda z: 0.9 * cp.normNuc(z),
        lambda z: 0.45 * cp.normNuc(embedded(z)),
    ),
    *real_and_complex(
        "ElasticNet", lambda t: ts.ElasticNet(t(0.4), t(1.6)), V, lambda z: 0.4 * cp.norm1(z) + 1.6 * half_square(z)
    ),
]

SETS = [
    Case("Box", lambda t: ts.Box(t(-positive), 0.4), V, lambda z: [0, z >= -positive, z <= 0.4]),
    Case("Box-open", lambda t: ts.Box(0.1), V, lambda z: [0, z >= 0.1]),
    Case("Simplex", lambda t: ts.Simplex(t(2.0)), (2, 3), lambda z: [0, z >= 0, cp.sum(z) == 2]),
    Case("Simplex-columns", lambda t: ts.Simplex(dim=1), (3, 2), lambda z: [0, z >= 0, cp.sum(z, axis=0) == 1]),
    Case("Point", lambda t: ts.Point(t(c)), V, lambda z: [0, z == c]),
    *real_and_complex("L1Ball", lambda t: ts.L1Ball(t(3.5)), V, lambda z: [0, cp.norm1(z) <= 3.5]),
    *real_and_complex("L1Ball-center", lambda t: ts.L1Ball(t(2), center=t(c)), V, lambda z: [0, cp.norm1(z - c) <= 2]),
    *real_and_complex("L2Ball", lambda t: ts.L2Ball(t(2.2), center=t(c)), V, lambda z: [0, cp.norm(z - c, 2) <= 2.2]),
    *real_and_complex("LinfBall", lambda t: ts.LinfBall(t(0.6)), V, lambda z: [0, cp.abs(z) <= 0.6]),
    *real_and_complex("GroupL2Ball", lambda t: ts.GroupL2Ball(t(2.0), dim=-1), (3, 2), lambda z: [0, rows(z) <= 2]),
    *real_and_complex(
        "NuclearBall",
        lambda t: ts.NuclearBall(t(2.5)),
        (2, 3),
        lambda z: [0, cp.normNuc(z) <= 2.5],
        lambda z: [0, cp.normNuc(embedded(z)) <= 5],
    ),
    *real_and_complex(
        "SpectralBall",
        lambda t: ts.SpectralBall(t(1.4)),
        (2, 3),
        lambda z: [0, cp.sigma_max(z) <= 1.4],
        lambda z: [0, cp.sigma_max(embedded(z)) <= 1.4],
    ),
    Case("HalfSpace", lambda t: ts.HalfSpace(t(c), t(-0.3)), V, lambda z: [0, c @ z <= -0.3]),
    Case(
        "HalfSpace-complex", lambda t: ts.HalfSpace(t(cz), -0.3), V, lambda z: [0, cp.real(cz.conj() @ z) <= -0.3], True
    ),
    Case("Hyperplane", lambda t: ts.Hyperplane(t(c), t(0.8)), V, lambda z: [0, c @ z == 0.8]),
    Case("AffineSet", lambda t: ts.AffineSet(t(wide), t(b)), V, lambda z: [0, wide @ z == b]),
    Case("AffineSet-complex", lambda t: ts.AffineSet(t(widez), t(bz)), V, lambda z: [0, widez @ z == bz], True),
    Case("Subspace", lambda t: ts.Subspace(t(wide.T)), V, lambda z: [0, z == wide.T @ cp.Variable(3)]),
    Case(
        "Subspace-complex",
        lambda t: ts.Subspace(t(widez.T)),
        V,
        lambda z: [0, z == widez.T @ cp.Variable(3, complex=True)],
        True,
    ),
    Case("SecondOrderCone", lambda t: ts.SecondOrderCone(), (3,), lambda z: [0, cp.norm(z[1:], 2) <= z[0]]),
    Case(
        "ExponentialCone",
        lambda t: ts.ExponentialCone(dim=1),
        (3, 6),
        lambda z: [0, cp.ExpCone(z[0], z[1], z[2])],
        skip=("compiles_to_one_graph",),  # Its steps take seconds to trace.
    ),
    *real_and_complex(
        "SemidefiniteCone",
        lambda t: ts.SemidefiniteCone(),
        (3, 3),
        lambda z: [0, z == cp.Variable((3, 3), PSD=True)],
        lambda z: [0, embedded(z) == cp.Variable((6, 6), PSD=True)],
    ),
]

LOSSES = [
    Case("Constant", lambda t: ts.Constant(t(c)), V, lambda z: c @ z),
    *real_and_complex("SquaredL2", lambda t: ts.SquaredL2(t(1.8), center=t(c)), V, lambda z: 1.8 * half_square(z - c)),
    *real_and_complex(
        "Huber",
        lambda t: ts.Huber(t(1.5), delta=t(0.6), center=t(c)),
        V,
        lambda z: 0.75 * cp.sum(cp.huber(cp.abs(z - c), 0.6)),
    ),
    Case(
        "Hinge",
        lambda t: ts.Hinge(t(signs, fixed=True), weight=t(0.7)),
        V,
        lambda z: 0.7 * cp.sum(cp.pos(1 - cp.multiply(signs, z))),
    ),
    Case(
        "Logistic",
        lambda t: ts.Logistic(t(signs, fixed=True), weight=t(2.5)),
        V,
        lambda z: 2.5 * cp.sum(cp.logistic(-cp.multiply(signs, z))),
    ),
    Case(
        "Poisson",
        lambda t: ts.Poisson(t(counts, fixed=True), weight=t(0.6)),
        V,
        lambda z: [0.6 * (cp.sum(z) - counts[1:] @ cp.log(z[1:])), z >= 0],
    ),
    Case("Entropy", lambda t: ts.Entropy(t(0.8)), V, lambda z: -0.8 * cp.sum(cp.entr(z))),
    Case("LogBarrier", lambda t: ts.LogBarrier(t(0.4)), V, lambda z: -0.4 * cp.sum(cp.log(z))),
    Case("LogDet", lambda t: ts.LogDet(t(0.4)), (3, 3), lambda z: [-0.4 * cp.log_det(z), z == z.T]),
    Case(
        "Distance",
        lambda t: ts.Distance(ts.Box(t(-0.2), 0.5), t(1.2)),
        V,
        lambda z: 1.2 * cp.norm(z - cp.Variable(5, bounds=[-0.2, 0.5]), 2),
    ),
    Case(
        "SquaredDistance",
        lambda t: ts.SquaredDistance(ts.Box(t(-0.2), 0.5), t(1.2)),
        V,
        lambda z: 1.2 * half_square(z - cp.Variable(5, bounds=[-0.2, 0.5])),
    ),
]

QUADRATICS = [
    Case("Affine", lambda t: ts.Affine(t(definite + skew), t(c)), V),
    Case("Affine-skew", lambda t: ts.Affine(t(skew, fixed=True), t(c)), V),
    Case("Affine-complex", lambda t: ts.Affine(t(definitez + squarez - squarez.conj().T), t(cz)), V, complex=True),
    Case(
        "Quadratic",
        lambda t: ts.Quadratic(t(definite + skew), t(c)),
        V,
        lambda z: cp.quad_form(z, definite) / 2 + c @ z,
    ),
    Case(
        "LeastSquares-identity",
        lambda t: ts.LeastSquares(ts.Identity(), t(c), weight=t(1.4)),
        V,
        lambda z: 1.4 * half_square(z - c),
    ),
    Case(
        "LeastSquares-matrix",
        lambda t: ts.LeastSquares(ts.Matrix(t(wide)), t(b), weight=t(0.6)),
        V,
        lambda z: 0.6 * half_square(wide @ z - b),
    ),
    Case(
        "LeastSquares-tall-complex",
        lambda t: ts.LeastSquares(ts.Matrix(t(widez.T)), t(cz)),
        (3,),
        lambda z: half_square(widez.T @ z - cz),
        True,
    ),
    Case(
        "LeastSquares-iterative-complex",
        lambda t: ts.LeastSquares(Opaque(t(widez)), t(bz), weight=t(0.6), max_iter=12),
        V,
        lambda z: 0.6 * half_square(widez @ z - bz),
        True,
    ),
]

ARITHMETIC = [
    Case("Scaled", lambda t: t(0.4) * ts.Huber(2.0), V, lambda z: 0.4 * cp.sum(cp.huber(z))),
    Case(
        "Sum-resolvent",
        lambda t: ts.Box(-0.3, t(0.6)) + 0.5 * ts.L1(t(0.4)) + ts.SquaredL2(t(0.9), center=t(c)) + ts.Constant(0.2),
        V,
        lambda z: [0.2 * cp.norm1(z) + 0.9 * half_square(z - c) + 0.2 * cp.sum(z), z >= -0.3, z <= 0.6],
    ),
    Case("Sum-forward", lambda t: ts.Huber(t(0.7)) + ts.Affine(t(definite + skew)), V),
    Case("Inverse", lambda t: (t(1.5) * ts.SquaredL2(t(0.9), center=t(c))).inverse(), V),
]

CUSTOM = [
    Case(
        "CustomResolvent",
        lambda t: ts.CustomResolvent(lambda x, gamma: (x - gamma).relu(), is_subdifferential=True),
        V,
        lambda z: [cp.sum(z), z >= 0],
    ),
    Case("CustomForward", lambda t: ts.CustomForward(torch.tanh, lipschitz=1.0, is_subdifferential=True), V),
]

CASES = NORMS + SETS + LOSSES + QUADRATICS + ARITHMETIC + CUSTOM
