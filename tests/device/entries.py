"""Every public entry point, as a small job that can run on any device.

An entry takes ``on``, which moves a tensor or a module to the device, and returns the call that is counted.
"""

import re
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import torch
from torch import nn

import torchsplit as ts
from tests.calculus.table import NONLINEAR
from tests.iterations.problems import data
from tests.iterations.table import CASES as METHODS
from tests.learned.table import LEARNED, shaken
from tests.linear.table import MAPS
from tests.operators.table import CASES as OPERATORS
from torchsplit import imaging, problems
from torchsplit.spaces import blockwise, leaves


@dataclass(frozen=True)
class Entry:
    """A job, with the most kernels that it may launch, and the most times that it may make the host wait."""

    build: Callable
    launches: int
    waits: int
    tolerance: float = 2e-3
    """How far its result may lie from the CPU's, relative to the largest entry."""


ENTRIES: dict[str, Entry] = {}
UNROLLED_WAITS = {
    # To check a hypothesis that depends on the data.
    "method (SaddleSplitting|PeacemanRachford|Dykstra|Renormed|Warped|CompositePartialInverse|(Proximal)?ADMM|Dual)": 1,
    "operator (HalfSpace|Hyperplane|AffineSet)": 1,
    # To see whether the matrix of an `Affine` has changed.
    "method (Tseng-skew|Extragradient|ForwardBackwardHalfForward|Warped)": 1,
    "operator (Affine(-|$)|Quadratic|Sum-forward)": 1,
    # To factorise.
    "method (ResolventComposition|PartialInverse|RenormedForwardBackward)|operator (AffineSet|Subspace)": 1,
    "operator (Nuclear|SpectralBall|SemidefiniteCone|LogDet)": 1,
    # To count the steps of an inner iteration, and of one within it.
    "operator LeastSquares-iterative|calculus (?!shifted|yosida$)|learned (?!spline|group-spline)": 1,
    "calculus yosida-of|learned (cocomposition|average)": 1,
    # To copy a constant to the device, and to test the user's adjoint.
    "learned reflections": 1,
    "map function": 2,
}
"""The waits of an `Unrolled` with these parts, which add up. docs/gpu.md lists them. With any other it has none."""


def entry(launches, waits, **options):
    """The limits leave some room where the counts depend on when a solve stops."""

    def add(build):
        ENTRIES[build.__name__.replace("_", " ")] = Entry(build, launches, waits, **options)

    return add


def row(name, build, *arguments):
    waits = sum(count for pattern, count in UNROLLED_WAITS.items() if re.match(pattern, name))
    ENTRIES[name] = Entry(partial(build, *arguments), 3000, waits)


def with_gradient(result, *inputs):
    """A result, and its gradient as in a training step."""
    loss = sum(t.abs().square().sum() for t in leaves(result))
    return [result, torch.autograd.grad(loss, inputs, allow_unused=True) if loss.requires_grad else None]


def method(case, on):
    d = data(torch.float32).map(on)
    net, x0, operators = on(ts.Unrolled(case.method(), 2)), case.start(d.zeros()), case.operators(d)
    return lambda: net(x0, **operators)


def operator(make, point, on):
    A, x = make(), blockwise(on, point())
    net = on(ts.Unrolled(ts.ProximalPoint(A) if A.has_resolvent else ts.Tseng(Q=A), 1))
    return lambda: net(x)


def linear_map(case, on):
    x, L = blockwise(on, case.input(dtype=torch.float32)), on(case.make())
    net = on(ts.Unrolled(ts.ForwardBackward(C=ts.LeastSquares(L, L(x))), 1))
    return lambda: net(x)


for case in METHODS:
    row(f"method {case.name}", method, case)
for case in OPERATORS:
    row(f"operator {case.name}", operator, partial(case.operator, torch.float32), partial(case.point, torch.float32))
for name, make in NONLINEAR.items():
    row(f"calculus {name}", operator, make, partial(torch.randn, 2, 4))
for name, (make, shape) in LEARNED.items():
    row(f"learned {name}", operator, lambda make=make: shaken(make(), 0.1), partial(torch.randn, 2, *shape))
for name, case in MAPS.items():
    row(f"map {name}", linear_map, case)


@cache
def photograph(side=32):
    return imaging.read_image(imaging.sample_paths()["camera"]).pixels[None, :, 100 : 100 + side, 200 : 200 + side]


def noisy(x, sigma=0.05):
    return x + sigma * torch.randn_like(x)


def lasso(on, **steps):
    d = data(torch.float32).map(on)
    return on(ts.ForwardBackward(d.l1(), d.fit(), **steps)), d.zeros()


@entry(2500, 25)
def solve(on):
    method, x0 = lasso(on)
    return lambda: ts.solve(method, x0).x


@entry(3000, 21)
def solve_with_a_chosen_method(on):
    y = on(noisy(photograph(8)))
    roles = {"B": ts.GroupL2(0.05), "L": ts.Gradient(), "C": ts.LeastSquares(ts.Identity(), y)}
    return lambda: ts.solve(on(ts.choose(**roles)), y, tol=1e-3).x


@entry(3900, 19)
def an_equilibrium_trains(on):
    y = on(noisy(photograph(8))).requires_grad_()
    net = on(ts.Equilibrium(ts.ForwardBackward(C=ts.learned.Ridge(1, filters=4))))
    return lambda: with_gradient(net(y, C=ts.LeastSquares(ts.Identity(), y)), y)


@entry(2400, 0)
def an_unrolled_network_trains(on):
    y, H = on(noisy(photograph(8))).requires_grad_(), on(ts.Blur(torch.ones(3, 3) / 9, "reflect"))
    net, fit = on(ts.Unrolled(ts.ForwardBackward(C=ts.learned.Ridge(1, filters=4)), 3)), ts.LeastSquares(H, y)
    return lambda: with_gradient(net(y, C=fit), y, *net.parameters())[0]


@entry(9400, 9)
def wrappers(on):
    method, x0 = lasso(on)
    nets = [ts.Haugazeau(method), ts.Inertial(method), ts.Safeguarded(method, lambda z, context: 0.9 * z)]
    nets += [ts.Inexact(method), ts.VariableMetric(method, 2), ts.Backtracking(Q=ts.Huber(center=1.0))]
    nets += [lasso(on, step=ts.Unconstrained(on(torch.tensor(0.3))))[0]]
    nets, fits = [on(ts.Unrolled(net, 2)) for net in nets], ts.PerLayer([ts.SquaredL2(center=k) for k in (1.0, 2.0)])
    return lambda: [net(x0) for net in nets] + [nets[0](x0, C=fits)]


@entry(5600, 64)
def certify(on):
    y = on(noisy(photograph(8)))
    net = on(ts.Equilibrium(ts.ForwardBackward(C=ts.learned.Ridge(1, filters=4))))
    return lambda: [(report := ts.certify(net, y, A=ts.LeastSquares(ts.Identity(), y))).status, bool(str(report))]


@entry(12000, 89, tolerance=0.02)
def audit(on):
    y = on(torch.ones(1, 4))
    return lambda: ts.audit(lambda y: 3 * y.relu(), y).gain


@entry(5500, 120)
def solve_qp(on):
    P, q, A = on(torch.eye(4) + 0.2), on(torch.randn(2, 4)).requires_grad_(), on(torch.randn(3, 4))
    return lambda: with_gradient(ts.solve_qp(P, q, A, -0.1, 0.1).x, q)


@entry(60, 20)
def QuadraticProgram(on):
    import scipy.sparse

    n = 30_000  # Dense, its matrices would take 7 GB each.
    qp, q = ts.QuadraticProgram(scipy.sparse.identity(n), scipy.sparse.identity(n)), on(torch.randn(1, n))
    return lambda: with_gradient(qp(q.requires_grad_(), 0.0, None, tol=1e-3).x, q)


def ball():
    import cvxpy as cp

    x, y = cp.Variable(3), cp.Parameter(3)
    return ts.CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.norm(x) <= 1, cp.sum(x) == 1]), [y], [x])


@entry(10000, 220)
def CvxpyLayer(on):
    layer, y = ball(), on(3 * torch.randn(2, 3)).requires_grad_()
    return lambda: with_gradient(layer(y)[0], y)


@entry(1300, 25)
def UnrolledProgram(on):
    net, y = on(shaken(ball().unrolled(5, start=nn.Linear(3, 4)), 0.02)), on(torch.randn(2, 3)).requires_grad_()
    return lambda: with_gradient(net(y)[0], y)


@entry(5000, 46)
def Projection(on):
    z, plane = on(torch.randn(2, 4)).requires_grad_(), on(ts.AffineSet(torch.ones(1, 4), 1.0))
    layer = on(ts.Projection(ts.Box(0.0)))
    return lambda: with_gradient(layer(z, plane), z)


@entry(6000, 8)
def special_problems(on):
    d = data(torch.float32).map(on)
    x0, H, box, ball = d.zeros(), ts.Matrix(d.H), ts.Box(0.1, 0.5), ts.L2Ball(0.5)
    methods = [
        problems.alternating_projections(box, ball),
        problems.backward_backward(box, d.l1()),
        problems.intersection_projection([box, ball], x0),
        problems.projected_landweber(box, H, d.y),
        problems.variational_inequality(d.fit(), box),
        problems.complementarity(d.fit()),
        problems.lagrangian_half_forward(box, d.l1(), ts.Matrix(d.L), d.fit()),
        problems.nonlinear_observations([torch.tanh], [x0 + 0.5]),
        problems.parallel_relaxation(None, [box], [ts.SquaredL2(1.0)]),
        problems.proximal_landweber(d.l1(), H, d.y),
        problems.yosida_relaxation(box, [ball]),
    ]
    nets = [on(ts.Unrolled(method, 1)) for method in methods]
    of_a_sum = on(ts.Unrolled(problems.minkowski_projection([box, ball], x0), 1))
    return lambda: [net(x0) for net in nets] + [of_a_sum([x0, x0])]


@entry(2200, 0)
def games(on):
    M, start = on(torch.randn(3, 3)), [on(torch.eye(3)[:1])] * 2
    methods = [
        problems.matrix_game(M),
        problems.two_player_game(ts.Saddle(lambda x, y: (x * y).sum(1), lipschitz=1.0), maximiser=ts.Box(-1, 1)),
        ts.minimax(lambda u, v: (u[0] * v[0]).sum(1), [ts.Simplex()], [ts.Simplex()], lipschitz=1.0),
    ]
    nets = [on(ts.Unrolled(method, 2)) for method in methods]
    return lambda: [net(start) for net in nets]


@entry(6800, 26)
def embeddings_and_kernels(on):
    d = data(torch.float32).map(on)
    x, H = d.zeros() + 0.2, ts.Matrix(d.L)

    def call():
        E = ts.ProductEmbedding([d.fit(), d.l1()])
        results = [on(ts.Unrolled(ts.DouglasRachford(E.A, E.B), 1))(E.lift(x))]
        for embedding in (ts.SaddleEmbedding, ts.KuhnTuckerEmbedding):
            E = embedding(ts.Box(0.0), B=d.l1(), L=H)
            results.append(on(ts.Unrolled(ts.Tseng(A=E.A, Q=E.Q), 1))(E.lift(x)))
        results += [ts.KernelResolvent(E.A, E.Q)([x, H(x)]), ts.Skew(H)([x, H(x)]), ts.Consensus().project([x, 2 * x])]
        results += [ts.EntropicResolvent(ts.Simplex(), d.fit())(x, 0.1), ts.Zero()(x)]
        return [*results, ts.Product([d.l1(), d.fit()]).resolvent([x, x], 1.0)]

    return call


@entry(3800, 40)
def schedules_and_snapshots(on):
    d = data(torch.float32).map(on)
    recorded = ts.RecordedSchedule([[(0, 0), (1, 0)]] * 9)
    schedules = ts.CyclicSchedule(), ts.GreedySchedule(), ts.DelayedSchedule(ts.RandomSchedule(), 1), recorded
    methods = [on(ts.BlockProjectiveSplitting([ts.Box(0.0)], [d.l1()], schedule=schedule)) for schedule in schedules]
    x0 = [d.zeros() + 1]

    def call():
        with tempfile.TemporaryDirectory() as folder:
            snapshot = ts.Snapshot(Path(folder, "state.safetensors"), every=1e-9)
            ts.solve(methods[0], x0, max_iter=4, callback=snapshot, fallback=False)
            resumed = ts.solve(methods[0], x0, max_iter=4, warm_start=snapshot.load(), fallback=False)
        return [resumed.x, [ts.Unrolled(method, 3)(x0) for method in methods]]

    return call


@entry(2700, 0)
def learned_linear_maps(on):
    graph = ts.learned.MonotoneGraph(torch.eye(3).roll(1, 0), 3)
    maps = [ts.learned.MonotoneLinear(3), ts.learned.MonotoneConvolution(3, ndim=1), graph]
    x, nets = on(torch.randn(2, 3, 3)), [on(ts.Unrolled(ts.Tseng(Q=W), 1)) for W in maps]
    return lambda: [net(x) for net in nets]


@entry(680, 8)
def a_blind_restorer(on):
    y, model = on(noisy(photograph(8))), on(imaging.BlindRestorer(filters=4, widths=[4], blocks=[1], depth=2))
    return lambda: model(y)


def denoiser(name, on):
    model = on(ts.load(name))
    y = on(noisy(photograph(16).expand(-1, model.channels, -1, -1)))
    return torch.no_grad()(lambda: model(y, 0.05))


for name, launches, waits in [
    ("fast-gray", 1100, 2),
    ("adaptive-gray", 3700, 13),
    ("firm-gray", 6900, 19),
    ("stable-gray", 6400, 17),
    ("prox-gray", 1000, 11),
]:
    ENTRIES[name] = Entry(partial(denoiser, name), launches, waits, 5e-3)


@entry(25000, 15, tolerance=0.01)
def deblurring(on):
    H = ts.Blur(imaging.gaussian_kernel(5, 1.0), "reflect")
    y, model, H = on(noisy(H(photograph(24)), 0.01)), on(ts.load("fast-gray")), on(H)
    return torch.no_grad()(lambda: model(y, 0.01, H))


def scanner_model(name):
    """With its first and last stages alone, since those between run the same lines."""
    model = ts.load(name)
    model.schedule = nn.Parameter(model.schedule[[0, -1]])
    return model


@entry(31000, 80, tolerance=0.02)
def the_mri_model(on):
    H = imaging.MRI(imaging.cartesian_mask(24, 2, center=0.4), imaging.coil_maps((24, 24), 2))
    y, model, H = on(H(noisy(photograph(24).cfloat(), 0.01))), on(scanner_model("mri")), on(H)
    return torch.no_grad()(lambda: model(y, operator=H))


@entry(33000, 45, tolerance=0.02)
def the_ct_model(on):
    H = imaging.CT(16, 8)
    y, model, H = on(noisy(H(photograph(16)))), on(scanner_model("ct")), on(H)
    return torch.no_grad()(lambda: model(y, operator=H))


@entry(130, 12)
def estimate_coil_maps(on):
    """More pixels than cuSOLVER takes matrices."""
    kspace = on(imaging.MRI(torch.ones(180), imaging.coil_maps((180, 180), 2))(photograph(180).cfloat()))
    return lambda: imaging.estimate_coil_maps(kspace).abs()


@entry(49, 16)
def NonCartesianMRI(on):
    x, trajectory, maps = on(photograph(8)), on(torch.rand(30, 2) - 0.5), on(imaging.coil_maps((8, 8), 2))
    return lambda: imaging.NonCartesianMRI((8, 8), trajectory, maps).normal(x)


@entry(1200, 50)
def from_counts_to_a_ct_image(on):
    disc = 0.1 * (torch.linspace(-1, 1, 16)[:, None].hypot(torch.linspace(-1, 1, 16)) < 0.6)[None, None]
    counts, angles = on(1000 * (-imaging.CT(16, 20, offset=1.0)(disc)).exp()), on(9.0 * torch.arange(20))

    def call():
        y = imaging.attenuation(counts, 1000.0, 0.0)
        offset = imaging.find_axis(y, angles)
        fan = imaging.FanBeamCT(16, 2 * angles, 50.0, 80.0)
        image = imaging.CT(16, angles, offset=offset).filtered_backprojection(y)
        return [image, fan.filtered_backprojection(fan(image))]

    return call


@entry(16, 6, tolerance=0.01)
def noise_and_scores(on):
    clean = photograph(48)[0]
    y, clean = on(noisy(clean)), on(clean)
    return lambda: [imaging.estimate_noise(y), imaging.analyse_noise(y).levels, imaging.psnr(y, clean)]


@entry(3300, 78, tolerance=0.01)
def denoise(on):
    y = on(noisy(photograph(32)))
    return lambda: imaging.denoise(y)


@entry(300, 17)
def tasks(on):
    x = on(photograph(24))
    kinds = imaging.Denoising, imaging.Deblurring, imaging.Inpainting, imaging.Upscaling
    tasks = [kind() for kind in (*kinds, imaging.MRIReconstruction, imaging.CTReconstruction)]
    return lambda: [task.observe(task.crop(x), 0.0, torch.Generator().manual_seed(0))[0] for task in tasks]


@entry(0, 0)
def generators_of_kernels_and_masks(on):
    def call():
        generator = torch.Generator().manual_seed(0)
        mask, maps = imaging.cartesian_mask(16, generator=generator), imaging.coil_maps((4, 4), generator=generator)
        return [mask, maps, imaging.shake_kernel(5, generator=generator), imaging.gaussian_kernel(5, 1.0)]

    return call


@entry(0, 0)
def building_from_lists_and_numbers(on):
    def call():
        H, box = imaging.CT(4, [0.0, 30.0, 90.0]), ts.Box([0.0, 0.1, 0.2, 0.3], 0.9)
        fit = ts.LeastSquares(H @ ts.Blur([[0.5, 0.5]], "reflect") @ ts.Wavelet("haar", 1).H, H(torch.ones(1, 1, 4, 4)))
        net = ts.Unrolled(ts.ForwardBackward(box, fit + ts.learned.Ridge(1, filters=4) + ts.Quadratic(torch.eye(4))), 2)
        return net(torch.zeros(1, 1, 4, 4))

    return call


@entry(1500, 8)
def backward_error(on):
    method, x0 = lasso(on)
    return lambda: ts.backward_error(method, x0 + 0.1)


@entry(4500, 75, tolerance=0.02)
def error_bars(on):
    y, model = on(noisy(photograph(8))), on(ts.load("fast-gray"))
    draws = partial(torch.Generator().manual_seed, 0)
    return lambda: imaging.reconstruct_with_interval(y, noise="gaussian", generator=draws(), model=model)


@entry(1600, 3, tolerance=0.02)
def a_volume(on):
    y, model = on(noisy(photograph(16).reshape(1, 1, 4, 8, 8))), on(ts.load("fast-gray"))
    return torch.no_grad()(lambda: model(y, 0.05))


@entry(24000, 155, tolerance=0.02)
def reconstruct_from_counts(on):
    counts, H = on(torch.poisson(30 * photograph(8))), on(ts.Blur(torch.ones(2, 2) / 4, "reflect"))
    return lambda: imaging.reconstruct(counts, H, noise="poisson")


@entry(69, 33)
def files(on):
    y, net = on(photograph(8)[0]), on(ts.Unrolled(ts.ForwardBackward(C=ts.learned.Ridge(1, filters=4)), 1))

    def call():
        with tempfile.TemporaryDirectory() as folder:
            imaging.write_image(Path(folder, "y.png"), y)
            ts.save(net, Path(folder, "net.safetensors"))
            loaded = ts.load(Path(folder, "net.safetensors"), into=net)
            return [imaging.to_gray(imaging.read_image(Path(folder, "y.png")).pixels), list(loaded.parameters())]

    return call


def zoo_network(name, on):
    H = imaging.MRI(imaging.cartesian_mask(8, 2))
    net = on(getattr(ts.zoo, name)(**({} if name == "MOL" else {"depth": 2})))
    y, H = on(H(photograph(8).cfloat())), on(H)
    return lambda: net(y, operator=H)


for name, launches, waits in [
    ("ADMMNet", 640, 8),
    ("LearnedPrimalDual", 610, 10),
    ("MOL", 3900, 20),
    ("MoDL", 470, 7),
    ("VarNet", 510, 7),
]:
    ENTRIES[name] = Entry(partial(zoo_network, name), launches, waits, 0.01)


@entry(3100, 19)
def LISTA_and_MonDEQ(on):
    y, nets = on(torch.randn(2, 4)), [on(ts.zoo.LISTA(torch.randn(4, 6), depth=2)), on(ts.zoo.MonDEQ(4, 6))]
    return lambda: [net(y) for net in nets]


class Sharpen(nn.Module):
    def forward(self, y, operator):
        return 1.1 * operator.adjoint(y)


@entry(12000, 34, tolerance=0.02)
def Confined(on):
    H, x = on(ts.Mask(torch.rand(8, 8) < 0.7)), on(torch.rand(9, 1, 8, 8).cumsum(-1))
    safe, y = on(imaging.Confined(Sharpen())), H(x)
    return lambda: safe.calibrate([{"y": y, "operator": H, "target": x}], coverage=0.9)(y[:2], operator=H)
