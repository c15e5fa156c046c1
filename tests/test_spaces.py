import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torchsplit import spaces
from torchsplit.precision import full_precision


@given(st.integers(1, 4), st.integers(1, 4), st.sampled_from([torch.float64, torch.complex128]))
def test_blocks_are_the_flattened_vector(batch, size, dtype):
    def draw():
        return spaces.as_vector([torch.randn(batch, dtype=dtype), [torch.randn(batch, size, batch, dtype=dtype)]])

    def flat(v):
        return torch.cat([t.reshape(batch, -1) for t in spaces.leaves(v)], 1)

    u, v, c = draw(), draw(), torch.randn(batch, dtype=torch.float64)
    assert_close(spaces.inner(u, v), torch.linalg.vecdot(flat(u), flat(v)).real)
    assert_close(spaces.norm(u), flat(u).norm(dim=1))
    assert_close(flat(spaces.add_scaled(u, c, v)), flat(u) + c[:, None] * flat(v))
    assert_close(flat(spaces.subtract_scaled(u, c, v)), flat(u) - c[:, None] * flat(v))
    assert_close(flat(spaces.towards(u, v, c)), flat(u) + c[:, None] * (flat(v) - flat(u)))
    assert_close(flat(2 * u - v / 2), 2 * flat(u) - flat(v) / 2)


@pytest.mark.parametrize(
    ("function", "value"),
    [(spaces.root, 0.0), (lambda t: spaces.ratio(t, t), 0.0), (spaces.reciprocal, float("inf"))],
)
def test_the_gradient_at_zero_is_zero(function, value):
    zero = torch.zeros((), requires_grad=True)
    result = function(zero)
    assert (result.item(), torch.autograd.grad(result, zero)[0].item()) == (value, 0.0)


def test_full_precision_switches_off_autocast_and_tf32_and_restores_them():
    before = torch.backends.cudnn.conv.fp32_precision
    with torch.autocast("cpu", torch.bfloat16):
        with full_precision(torch.device("cpu")):
            assert (torch.eye(2) @ torch.eye(2)).dtype == torch.float32
        assert (torch.eye(2) @ torch.eye(2)).dtype == torch.bfloat16
    with full_precision(torch.device("cuda")):
        assert torch.backends.cudnn.conv.fp32_precision == "ieee"
    assert torch.backends.cudnn.conv.fp32_precision == before
