"""From a CT scanner's counts to an image: faulty detectors, layouts, types of number, and uneven views."""

import math
import warnings
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torchsplit.imaging import CT, FanBeamCT, attenuation, find_axis, psnr

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
AXIS = torch.linspace(-1, 1, 32)
BODY = (4 - 5 * (AXIS[:, None] / 0.8).hypot(AXIS - 0.1)).clamp(0, 1) - (AXIS[:, None].hypot(AXIS + 0.3) < 0.2) / 2
BODY = BODY[None, None]


@cache
def sinogram():
    return CT(32, 40)(0.06 * BODY)[0, 0]


def read(light):
    return torch.poisson(light) + 100 + 2 * torch.randn_like(light)


def scan(y, frames=8):
    beam = torch.full((frames, y.shape[1]), 5000.0)
    return read(5000 * (-y).exp()), read(beam), read(0 * beam)


FAULTS = {
    "dead": lambda counts, flat, dark: [t[:, 20].normal_(100 + (t is flat), 2) for t in (counts, flat, dark)],
    "a dead module": lambda *parts: [t[:, 20:23].normal_(100, 2) for t in parts],
    "dead at the end": lambda *parts: [t[:, :2].normal_(100, 2) for t in parts],
    "saturated": lambda *parts: [t[:, 20].fill_(65535) for t in parts],
    "stuck": lambda counts, flat, dark: [t[:, 20].fill_(4000) for t in (counts, flat)],
    "random": lambda counts, *_: counts[:, 20].uniform_(0, 5000),
    "dead after the flat field": lambda counts, *_: counts[:, 20].normal_(100, 2),
    "out by turns": lambda counts, *_: (counts[:20, 20].normal_(100, 2), counts[20:, 24].zero_()),
    "out here and there": lambda counts, *_: counts.masked_fill_(torch.rand_like(counts) < 0.05, 101),
    "random for a while": lambda counts, *_: counts[10:32, 20].uniform_(500, 5000),
    "stuck from midway": lambda counts, *_: counts[18:, 20].fill_(65535),
    "a lost view": lambda counts, *_: counts[9].normal_(100, 2),
}


@pytest.mark.parametrize("frames", [1, 8])
@pytest.mark.parametrize("fault", FAULTS)
def test_faulty_readings_are_mended(fault, frames):
    parts = scan(sinogram(), frames)
    FAULTS[fault](*parts)
    with pytest.warns(UserWarning, match="mended") as said:
        error = (attenuation(*parts) - sinogram()).abs()
    assert error.max() < 0.3 and error.mean(0).max() < 0.08 and "not above" not in str(said[0].message)


@given(st.floats(-6, 6))
def test_a_sound_scan_is_the_formula_and_a_dead_detector_is_found_in_any_units(exponent):
    counts, flat, dark = (10**exponent * t for t in scan(sinogram()))
    expected = -((counts - dark.mean(0)) / (flat.mean(0) - dark.mean(0))).log()
    assert_close(attenuation(counts, flat, dark), expected)
    counts[:, 20], flat[:, 20] = dark[0, 20], dark[1, 20]
    expected[:, 20] = (expected[:, 19] + expected[:, 21]) / 2
    with pytest.warns(UserWarning, match="detectors, mended from their neighbours: 1"):
        assert_close(attenuation(counts, flat, dark), expected)


def test_a_detector_that_drops_out_of_some_flat_frames_leaves_no_stripe():
    counts, flat, dark = scan(sinogram())
    flat[:3, 20] = 100
    assert (attenuation(counts, flat, dark) - sinogram()).mean(0).abs().max() < 0.03


def test_drop_outs_are_mended_when_the_dark_field_is_a_mean():
    counts, flat, dark = scan(sinogram(), 50)
    counts[5:30, 20] = 100 + 3 * torch.linspace(-2.5, 2.5, 25)
    with pytest.warns(UserWarning, match="dropped out, mended from their neighbours: 25"):
        assert (attenuation(counts, flat.mean(0), dark.mean(0)) - sinogram()).abs().max() < 0.3


def test_a_blank_flat_frame_is_left_out_and_unlike_ones_are_named():
    counts, flat, dark = scan(sinogram(), 2)
    with pytest.warns(UserWarning, match="without light, left out: 1"):
        assert_close(attenuation(counts, torch.cat([flat, dark[:1]]), dark), attenuation(counts, flat, dark))
    with pytest.warns(UserWarning, match="differ in brightness"):
        attenuation(counts, flat * torch.tensor([[1], [0.6]]), dark)


@pytest.mark.parametrize("layout", [lambda t: t[0], lambda t: t[:1], lambda t: t[None], lambda t: t.transpose(0, 1)])
def test_a_flat_image_is_not_averaged_over_its_rows_in_any_layout(layout):
    y, beam = sinogram()[:, None].expand(-1, 4, -1), torch.tensor([[3000.0], [4500], [5000], [3500]]).expand(4, 46)
    assert_close(attenuation(layout(beam * (-y).exp()), beam), layout(y))


@pytest.mark.parametrize(("row", "density"), [(15, 1.0), (9, 1.0), (9, 20.0)])
def test_a_wire_is_not_taken_for_a_fault(row, density):
    x = 0.03 * BODY
    x[..., row : row + 2, 15:17] = density
    y = CT(32, 40)(x)[0, 0]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = attenuation(*scan(y))
    assert (found.clamp_max(4) - y.clamp_max(4)).abs().max() < 0.5
    assert ["mended" in str(warning.message) for warning in said] == [False] * (density > 1)


@pytest.mark.parametrize("frames", [(), (1,), (3,), (40,)])
def test_each_row_of_a_stack_has_its_own_flat_field(frames):
    y, beam = sinogram()[:, None].expand(-1, 4, -1), torch.tensor([[3000.0], [4500], [5000], [3500]]).expand(4, 46)
    assert_close(attenuation(beam * (-y).exp() + 9, beam.expand(*frames, 4, 46) + 9, 9), y)


def test_a_dead_row_of_a_stack_is_mended_and_a_batch_keeps_its_layout():
    y, beam = sinogram()[:, None] * torch.tensor([[1.0], [2], [3]]), torch.tensor([[900.0], [0], [700]])
    with pytest.warns(UserWarning, match="mended from their neighbours: 46"):
        assert_close(attenuation(beam * (-y).exp(), beam), y)
    y, flat = y.transpose(0, 1), torch.tensor([[900.0], [1100]])
    assert_close(attenuation(1000 * (-y).exp(), flat.expand(3, 2, 46)), y)
    assert_close(attenuation(1000 * (-y).exp(), flat.repeat(20, 46), view_axis=-2), y)


@pytest.mark.parametrize("kind", ["u2", ">u2", "i4", ">f4", "f8"])
def test_arrays_of_any_type_are_taken(kind):
    counts, flat, dark = (t.round().numpy().astype(kind)[::-1] for t in scan(sinogram()))
    y, angles = attenuation(counts, flat, dark).flip(0)[None, None], 4.5 * np.arange(40)
    assert (y - sinogram()).abs().max() < 0.15
    assert find_axis(y.numpy().astype(">f4"), angles.astype(">f8")).abs() < 0.1
    H = CT(np.array([32, 32]), np.int64(40), detectors=np.uint8(46), offset=np.float32(0))
    assert psnr(H.filtered_backprojection((6000 * y.numpy()).clip(0).astype(kind)) / 360, BODY) > 24
    fan = FanBeamCT(
        np.int16(8), np.arange(0, 360, 90).astype(kind), np.uint8(100), np.array(200), pixel_size=np.uint8(2)
    )
    assert_close(fan(BODY[..., ::4, ::4]), FanBeamCT(8, 4, 100.0, 200.0, pixel_size=2.0)(BODY[..., ::4, ::4]))


@pytest.mark.parametrize("step", [math.pi / 20, -math.pi / 10, 1.941611, math.radians(47), 2 * math.pi / 7])
def test_radians_are_named(step):
    angles = step * torch.arange(20)
    for make in (CT, lambda *first: FanBeamCT(*first, 50.0, 80.0)):
        with pytest.warns(UserWarning, match="radians"):
            make(8, angles)
        make(8, angles.rad2deg())
    with pytest.raises(ValueError, match="radians"):
        find_axis(torch.ones(1, 1, 20, 8), angles)


@pytest.mark.parametrize(
    ("is_fan", "angles"),
    [
        (False, [*range(90), *range(90, 180, 5)]),
        (False, range(-30, 240, 3)),
        (False, [*range(0, 180, 3), *[30] * 20]),
        (True, range(100, 340, 3)),
        (True, range(0, -300, -3)),
        (True, [*range(0, 180, 2), *range(180, 360, 6)]),
    ],
)
def test_uneven_views_and_short_scans_back_project_as_well_as_even_ones(is_fan, angles):
    models = [FanBeamCT(32, a, 50.0, 80.0, offset=1.5) if is_fan else CT(32, a) for a in (list(angles), 60)]
    found, even = (psnr(H.filtered_backprojection(H(BODY)), BODY) for H in models)
    assert found > even - 1


@pytest.mark.parametrize("angles", [range(0, 120, 4), [a for a in range(180) if a % 45 < 30]])
def test_back_projection_says_that_directions_are_missing(angles):
    H = CT(32, list(angles))
    with pytest.warns(UserWarning, match="miss 33%"):
        H.filtered_backprojection(H(BODY))


@pytest.mark.parametrize("make", [CT, lambda *first, **rest: FanBeamCT(*first, 50.0, 80.0, **rest)])
@pytest.mark.parametrize("offset", [11.0, -9.3])
def test_a_row_that_sees_half_of_the_object_is_enough_for_a_whole_turn(make, offset):
    angles = list(range(0, 360, 4))
    models = make(32, angles, detectors=30, offset=offset), make(32, angles, detectors=60)
    found, wide = (psnr(H.filtered_backprojection(H(BODY)), BODY) for H in models)
    assert found > wide - 1.5
    H = make(32, angles[:65], detectors=30, offset=offset)
    with pytest.warns(UserWarning, match="needs a whole turn"):
        H.filtered_backprojection(H(BODY))


@pytest.mark.parametrize("step", [1.2, 2.4])
def test_round_steps_near_a_golden_angle_are_degrees(step):
    assert CT(8, step * torch.arange(151)).angles[-1] == pytest.approx(150 * step)
