"""How often a call would make the host wait for a GPU, counted on a CPU that is treated as one."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

import torchsplit as ts
from torchsplit import checks
from torchsplit.linear.portable import eigenvalue_range, spectral_norm

READS = {"item", "tolist", "numpy", "__bool__", "__float__", "__int__", "__index__", "nonzero", "equal", "unique"}
FACTORISATIONS = {"linalg_eigvalsh", "linalg_eigh", "linalg_svdvals", "linalg_svd", "linalg_inv", "linalg_solve"}


class Waits(TorchFunctionMode):
    def __enter__(self):
        self.seen = []
        checks.FREE_TO_READ.clear()
        return super().__enter__()

    def __exit__(self, *error):
        checks.FREE_TO_READ.add("cpu")
        return super().__exit__(*error)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = function.__name__
        masked = name == "__getitem__" and getattr(args[1], "dtype", None) == torch.bool
        if masked or name in READS | FACTORISATIONS:
            self.seen.append(name)
        return function(*args, **(kwargs or {}))


def counted(call):
    expected = call()
    with Waits() as waits:
        found = call()
    assert_close(found, expected, atol=2e-3, rtol=0)
    return waits.seen


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("H", [ts.Identity(), ts.Blur(torch.ones(3, 3) / 9, "reflect"), ts.Matrix(torch.eye(8) + 0.1)])
def test_an_unrolled_network_never_waits(channels, H):
    net, y = ts.Unrolled(ts.ForwardBackward(C=ts.learned.Ridge(channels)), 3), torch.rand(2, channels, 8, 8)
    fit = ts.LeastSquares(H, y)
    assert counted(lambda: net(y, C=fit)) == []


class Turn(ts.MonotoneOperator):
    cocoercivity, lipschitz = torch.zeros(()), torch.ones(())

    def forward(self, x):
        return torch.stack([-x[:, 1], x[:, 0]], 1)


def test_a_check_that_is_not_waited_for_leaves_no_plausible_answer():
    y, M = torch.ones(1, 2), torch.nn.Parameter(torch.eye(2))
    fit = ts.LeastSquares(ts.Matrix(M), y)
    M.data[0, 0] = torch.nan
    with Waits():
        assert ts.Unrolled(ts.ForwardBackward(), 2)(y, C=fit).isnan().any()
        assert ts.Unrolled(ts.ForwardBackward(), 2)(y, C=Turn()).isnan().any()
        with pytest.raises(ValueError, match="outside the range"):
            ts.Unrolled(ts.ForwardBackward(step=2.5), 2)(y, C=ts.LeastSquares(ts.Matrix(torch.eye(2)), y))


@given(st.integers(1, 9), st.integers(1, 9), st.integers(-6, 6), st.sampled_from([torch.float32, torch.complex128]))
def test_products_bound_the_spectrum_tightly(m, n, exponent, dtype):
    M = 10.0**exponent * torch.stack([torch.randn(m, n, dtype=dtype), torch.eye(m, n), torch.zeros(m, n)])
    exact = torch.linalg.svdvals(M.cdouble())
    with Waits():
        bound, (least, most) = spectral_norm(M), eigenvalue_range(M.cdouble().mH @ M.cdouble())
    assert ((exact[:, 0] <= bound) & (bound <= 1.0001 * exact[:, 0])).all()
    assert ((most - exact[:, 0] ** 2).abs() <= 1e-9 * most).all()
    gap = exact[:, -1] ** 2 * (m >= n) - least
    assert ((gap >= -1e-14 * most) & (gap <= 1e-9 * most)).all()
