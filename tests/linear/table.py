"""Every linear map, in small awkward sizes. An entry inherits all of test_contract.py."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

import torchsplit as ts
from torchsplit.imaging import CT, MRI, Downsample, FanBeamCT
from torchsplit.spaces import Blocks, from_leaves, leaves

BATCH = 3


class Draw:
    """Seeded coefficients in double precision. With ``only``, those of that one sample."""

    def __init__(self, only=None):
        self.generator, self.only = torch.Generator().manual_seed(1), only

    def __call__(self, *shape, complex=False):
        return torch.randn(shape, dtype=torch.complex128 if complex else torch.float64, generator=self.generator)

    def each(self, *shape, complex=False):
        values = self(BATCH, *shape, complex=complex)
        return values if self.only is None else values[self.only : self.only + 1]


@dataclass
class Case:
    build: Callable
    shape: tuple | list
    """Of one input; a list of shapes for a product space."""
    complex: bool = False
    solver: bool = False
    """Whether normal_solver has a closed form."""
    slack: float = 1.001
    """How far above the norm the prepared bound may lie."""
    smooth_bound: bool = True
    """Whether the bound has an exact derivative here: an estimate has none, nor has a maximum with ties."""

    def make(self, only=None):
        return self.build(Draw(only))

    def input(self, batch=BATCH, dtype=torch.float64, device="cpu"):
        def one(shape):
            return torch.randn(batch, *shape, dtype=dtype.to_complex() if self.complex else dtype, device=device)

        return Blocks(map(one, self.shape)) if isinstance(self.shape, list) else one(self.shape)


class Smoothing(torch.nn.Module):
    def __init__(self, weight):
        super().__init__()
        self.weight = torch.nn.Parameter(weight)

    def forward(self, x):
        return torch.nn.functional.conv1d(x, self.weight.to(x.dtype))


def sparse(matrix):
    return ts.SparseMatrix((matrix * (matrix.abs() > 0.8)).to_sparse())


IMAGE = (2, 7, 9)
GRAY = (1, 7, 9)
MAPS = {
    "identity": Case(lambda r: ts.Identity(), (5,), solver=True),
    "matrix tall": Case(lambda r: ts.Matrix(r(7, 5)), (5,), solver=True),
    "matrix wide, more axes": Case(lambda r: ts.Matrix(r(3, 5)), (2, 5), solver=True),
    "matrix very wide": Case(lambda r: ts.Matrix(r(2, 130)), (130,), solver=True),
    "matrix complex": Case(lambda r: ts.Matrix(r(7, 5, complex=True)), (5,), complex=True, solver=True),
    "matrix real on complex": Case(lambda r: ts.Matrix(r(5, 5)), (5,), complex=True, solver=True),
    "matrix per sample": Case(lambda r: ts.Matrix(r.each(6, 5)), (5,), solver=True),
    "matrix per sample, wide": Case(lambda r: ts.Matrix(r.each(3, 5, complex=True)), (2, 5), True, True),
    "sparse": Case(lambda r: sparse(r(9, 7).abs()), (7,), slack=1.01),
    "sparse complex": Case(lambda r: sparse(r(5, 7, complex=True)), (2, 7), complex=True, slack=1.6),
    "gradient": Case(lambda r: ts.Gradient(), IMAGE, solver=True, slack=1.03),
    "gradient of a row": Case(lambda r: ts.Gradient(), (1, 1, 9), solver=True, slack=1.5),
    "gradient 1-D": Case(lambda r: ts.Gradient(), (2, 9), complex=True, solver=True, slack=1.02),
    "gradient 3-D": Case(lambda r: ts.Gradient(ndim=3), (1, 2, 5, 4), solver=True, slack=1.2),
    "gradient of a vector": Case(lambda r: ts.Gradient(), (9,), solver=True, slack=1.02),
    "select with repeats": Case(lambda r: ts.Select([3, 0, -1, 1], 4, dim=1), (4, 2), complex=True, solver=True),
    "select and reshape": Case(lambda r: ts.Reshape(4, (-1, 2)) @ ts.Select([4, 0, 1, 2], 5), (5,), solver=True),
    "mask": Case(lambda r: ts.Mask(r(7, 9)), IMAGE, solver=True),
    "mask per sample": Case(lambda r: ts.Mask(r.each(1, 7, 9, complex=True)), IMAGE, complex=True, solver=True),
    "fourier": Case(lambda r: ts.Fourier(), (5, 4), complex=True, solver=True),
    "fourier centered": Case(lambda r: ts.Fourier(1, centered=True), (2, 7), complex=True, solver=True),
    "as complex": Case(lambda r: ts.AsComplex(), (5,), solver=True),
    "wavelet": Case(lambda r: ts.Wavelet("db2", 2), GRAY, solver=True),
    "wavelet 1-D": Case(lambda r: ts.Wavelet("sym3", 3, ndim=1), (2, 3), complex=True, solver=True),
    "wavelet 3-D": Case(lambda r: ts.Wavelet("haar", 1, ndim=3), (1, 3, 4, 5), solver=True),
    "function": Case(
        lambda r: ts.LinearFunction(Smoothing(r(2, 1, 3)), (1, 9)), (1, 9), slack=1.051, smooth_bound=False
    ),
    "function with a norm": Case(
        lambda r: ts.LinearFunction(lambda x: [x.flip(1), x.real], (5,), norm=2**0.5, complex_input=True), (5,), True
    ),
    "composition": Case(lambda r: ts.Gradient() @ ts.Mask(r(7, 9)), GRAY, slack=1.5),
    "composition with a unitary": Case(lambda r: ts.Mask(r(8)) @ ts.Wavelet("haar", ndim=1), (1, 8), solver=True),
    "composition with a projection": Case(lambda r: ts.Matrix(r(3, 5)) @ ts.AsComplex().H, (5,), True, True),
    "isometry after a map": Case(lambda r: ts.AsComplex() @ ts.Matrix(r(6, 5)), (5,), solver=True),
    "three times the identity": Case(lambda r: 3 * ts.Identity(), (5,), solver=True),
    "scaled per sample": Case(lambda r: r.each() * ts.Matrix(r(6, 5)), (5,), solver=True),
    "difference": Case(lambda r: ts.Identity() - ts.Matrix(r(5, 5)) / 2, (5,), slack=2),
    "adjoint": Case(lambda r: ts.Gradient().H, (2, 5, 7), solver=True, slack=1.05),
    "stack": Case(lambda r: ts.Stack([ts.Identity(), ts.Gradient()]), GRAY, solver=True, slack=1.03),
    "stack of matrices": Case(lambda r: ts.Stack([ts.Matrix(r.each(6, 5)), ts.Matrix(r(2, 5))]), (5,), slack=1.42),
    "block diagonal": Case(
        lambda r: ts.BlockDiagonal([ts.Identity(), ts.Matrix(r.each(6, 5)), ts.Mask(r(2))]),
        [(3,), (5,), (2,)],
        solver=True,
    ),
    "downsample 2": Case(lambda r: Downsample(2), (2, 6, 10)),
    "downsample 3": Case(lambda r: Downsample(3), (1, 3, 9), complex=True),
    "downsample box": Case(lambda r: Downsample(3, "box"), (1, 6, 9)),
    "mri": Case(lambda r: MRI(r(9)), GRAY, complex=True, solver=True),
    "mri with coils": Case(lambda r: MRI(r(5), r(3, 4, 5, complex=True)), (2, 4, 5), complex=True, slack=2),
    "mri of a real image": Case(
        lambda r: MRI(r.each(1, 1, 9), r.each(3, 7, 9, complex=True)) @ ts.AsComplex(), GRAY, slack=2.5
    ),
    "ct": Case(lambda r: CT((7, 9), 5), IMAGE, slack=1.03),
    "ct with few detectors": Case(lambda r: CT((7, 9), [-20.0, 45.0, 200.0], detectors=4), GRAY, True, slack=1.05),
    "fan beam": Case(lambda r: FanBeamCT((7, 9), 5, 20.0, 35.0), GRAY, slack=1.1),
    "blur of ones": Case(lambda r: ts.Blur(torch.ones(3, 3).double(), "circular"), GRAY, solver=True),
    "blur 1-D": Case(lambda r: ts.Blur(r(27).abs(), "reflect"), (2, 35), slack=1.25),
    "blur 3-D": Case(lambda r: ts.Blur(r(3, 4, 3), "circular", ndim=3), (1, 3, 4, 5), solver=True),
    "blur wider than the image": Case(lambda r: ts.Blur(r(4, 4), "reflect"), (1, 2, 3), slack=6),
    "blur wrapped twice": Case(lambda r: ts.Blur(r(7, 6), "circular"), (1, 3, 4), solver=True),
}
for boundary, slack in [("valid", 2.5), ("circular", 1.001), ("reflect", 2.5)]:
    options = {"solver": boundary == "circular", "slack": slack}
    MAPS |= {
        f"blur {boundary} direct": Case(lambda r, b=boundary: ts.Blur(r.each(2, 3), b), IMAGE, **options),
        f"blur {boundary} fft": Case(lambda r, b=boundary: ts.Blur(r.each(2, 4, 7), b), IMAGE, **options),
        f"blur {boundary} complex direct": Case(
            lambda r, b=boundary: ts.Blur(r(4, 1, complex=True), b), GRAY, True, **options
        ),
        f"blur {boundary} complex fft": Case(
            lambda r, b=boundary: ts.Blur(r(5, 6, complex=True), b), GRAY, True, **options
        ),
    }
for boundary in ("zeros", "valid", "circular", "symmetric"):
    MAPS[f"convolution {boundary}"] = Case(
        lambda r, b=boundary: ts.Convolution(r(3, 2, 4, 3), boundary=b), IMAGE, slack=2.5
    )

# These run only code that other entries run, so the tests that trace, which are slow, leave them out.
REPEATS = {
    *("matrix very wide", "matrix complex", "matrix per sample", "sparse", "mask", "fourier", "as complex"),
    *("gradient of a vector", "select with repeats"),
    *("gradient of a row", "gradient 3-D", "wavelet 1-D", "wavelet", "composition", "composition with a unitary"),
    *("three times the identity", "stack of matrices", "downsample 2", "downsample 3", "mri with coils"),
    *("ct with few detectors", "blur of ones", "blur 1-D", "blur wider than the image", "blur wrapped twice"),
    *("blur valid complex direct", "blur valid complex fft", "blur circular direct", "blur circular fft"),
    *("blur circular complex direct", "blur reflect direct", "blur reflect complex fft"),
}


def flat(v):
    """Each sample's real coordinates, as the rows of a matrix."""
    parts = [torch.view_as_real(t.resolve_conj()) if t.is_complex() else t for t in leaves(v)]
    return torch.cat([t.reshape(len(t), -1) for t in parts], 1)


def dense(L, like):
    """The real matrix of a map whose coefficients are those of one sample."""
    tensors = leaves(like)
    sizes = [t[0].numel() * (2 if t.is_complex() else 1) for t in tensors]
    parts = torch.eye(sum(sizes), dtype=torch.float64).split(sizes, 1)
    basis = [
        (torch.complex(p[:, ::2], p[:, 1::2]) if t.is_complex() else p).reshape(-1, *t.shape[1:])
        for p, t in zip(parts, tensors, strict=True)
    ]
    return flat(L(from_leaves(basis, like))).detach().T
