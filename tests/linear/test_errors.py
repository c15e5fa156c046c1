"""Bad input gets an error that names the cause."""

import math

import pytest
import torch
from torch import ones

import torchsplit as ts
from torchsplit import imaging

IMAGE, ROWS = ones(2, 1, 6, 7), ones(2, 3)
ERRORS = [
    (lambda: ts.Matrix(ones(3)), r"\(m, n\)"),
    (lambda: ts.Matrix(ones(0, 3)), "empty"),
    (lambda: ts.Matrix(ones(2, 3) * math.nan), "NaN"),
    (lambda: ts.Matrix(ones(2, 3).to_sparse()), "SparseMatrix"),
    (lambda: ts.Matrix(ones(2, 3))(ones(3)), r"\(batch, …, 3\)"),
    (lambda: ts.Matrix(ones(2, 3)).adjoint(ROWS), r"adjoint.*\(batch, …, 2\)"),
    (lambda: ts.Matrix(ones(4, 2, 3))(ROWS), r"\(4, …, 3\)"),
    (lambda: ts.Matrix(ones(2, 3))(ROWS.long()), "floating-point"),
    (lambda: ts.Matrix(ones(2, 3))(ROWS.to("meta")), "device"),
    (lambda: ts.SparseMatrix([[1.0]]), "sparse tensor"),
    (lambda: ts.SparseMatrix(ones(2, 4).to_sparse())(ROWS), r"\(batch, …, 4\)"),
    (lambda: ts.Gradient()(ones(1, 1, 3, 3, 3)), "ndim=3"),
    (lambda: ts.Gradient()(IMAGE.byte()), "floating-point"),
    (lambda: ts.Gradient(1)(IMAGE), "length"),
    (lambda: ts.Select([0, 4], 4), "index 4"),
    (lambda: ts.Select(torch.tensor([True, False]), 2), "integers"),
    (lambda: ts.Select([0], 4)(ones(4, 3)), "size 4"),
    (lambda: ts.Reshape(6, (4, -1)), "cannot turn"),
    (lambda: ts.Reshape(6, (2, 3))(ones(1, 3, 2)), "samples of shape"),
    (lambda: ts.Gradient(4), "1, 2 or 3"),
    (lambda: ts.Gradient().adjoint(IMAGE), "multiple of 2 channels"),
    (lambda: ts.Mask(ones(7, 6))(IMAGE), "does not fit"),
    (lambda: ts.Mask(ones(2, 6, 7))(IMAGE), "does not fit"),
    (lambda: ts.Mask(ones(7))(IMAGE.int()), "floating-point"),
    (lambda: ts.Blur(ones(3, 3), "same"), "valid"),
    (lambda: ts.Blur(ones(1, 1, 1, 3, 3)), "2-D kernel"),
    (lambda: ts.Blur(ones(7, 7))(IMAGE), "no smaller than the kernel"),
    (lambda: ts.Blur(ones(3, 3, 3))(IMAGE), "3 samples"),
    (lambda: ts.Blur(ones(1, 3, 3, 3))(IMAGE), "3 channels"),
    (lambda: ts.Blur(ones(3, 3))(IMAGE[0, 0]), "height, width"),
    (lambda: ts.Wavelet("bior2.2"), "not an orthogonal"),
    (lambda: ts.Wavelet("dmey"), "not an orthogonal"),
    (lambda: ts.Wavelet(levels=0), "levels"),
    (lambda: ts.Fourier()(ROWS), "batch axis"),
    (lambda: ts.AsComplex()(ROWS * 1j), "real tensor"),
    (lambda: ts.Identity() @ ROWS, r"L\(x\)"),
    (lambda: ts.Identity() * ts.Identity(), "L @ K"),
    (lambda: ROWS * ts.Identity(), "Mask"),
    (lambda: math.inf * ts.Identity(), "infinity"),
    (lambda: ts.Identity() / torch.nn.Parameter(ones(())), "trains"),
    (lambda: (ts.Identity() + ts.Gradient())(IMAGE), "one shape"),
    (lambda: ts.Stack([]), "non-empty"),
    (lambda: ts.Stack([ts.Identity()] * 2).adjoint(ROWS), "one tensor"),
    (lambda: ts.BlockDiagonal([ts.Identity()] * 2)([ROWS]), "list of 1"),
    (lambda: ts.LinearFunction(torch.neg, 3), "shape of one input"),
    (lambda: ts.LinearFunction(torch.neg, (3,), norm=-1), "negative"),
    (lambda: ts.LinearFunction(torch.neg, (4,))(ROWS), r"\(4,\)"),
    (lambda: ts.LinearFunction(torch.neg, (3,))(ROWS * 1j), "complex_input"),
    (lambda: ts.LinearFunction(torch.relu, (3,)).prepare(ROWS), "not linear"),
    (lambda: ts.LinearFunction(lambda x: x + 1, (3,)).prepare(ROWS), "not linear"),
    (lambda: ts.LinearFunction(torch.neg, (3,), adjoint=torch.clone).prepare(ROWS), "adjoint is wrong"),
    (lambda: ts.LinearFunction(lambda x: 3 * x, (3,), norm=1).prepare(ROWS), "at least 3"),
    (lambda: ts.LinearFunction(torch.detach, (3,)).prepare(ROWS), "adjoint="),
    (lambda: ts.Downsample(2)(IMAGE), "multiples of 2"),
    (lambda: ts.Downsample(1.5), "integer"),
    (lambda: imaging.MRI(ones(7), ones(4, 6, 6))(IMAGE), "Coil maps"),
    (lambda: imaging.MRI(ones(7), ones(4, 6, 7)).adjoint(IMAGE), "4 coil maps"),
    (lambda: imaging.CT(6, 4)(IMAGE), "6, 6"),
    (lambda: imaging.CT(6, 4).adjoint(IMAGE), "sinograms"),
    (lambda: imaging.CT(6, 0), "empty"),
    (lambda: imaging.cartesian_mask(64, 16, center=0.1), "center"),
    (lambda: imaging.gaussian_kernel(5, 0), "positive"),
    (lambda: imaging.Inpainting(missing=50), "missing"),
    (lambda: imaging.Deblurring(size=0), "size"),
]


@pytest.mark.parametrize(("call", "message"), ERRORS)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("build", [ts.Matrix, ts.Blur, ts.Mask])
def test_a_parameter_that_diverged_is_named(build):
    L = build(torch.nn.Parameter(ones(6, 7)))
    torch.nn.init.constant_(next(L.parameters()), math.nan)
    with pytest.raises(ValueError, match="NaN"):
        L.prepare(IMAGE)
