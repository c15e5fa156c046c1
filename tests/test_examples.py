"""Every example runs as a notebook, and its results agree with something independent.

The check of ``examples/NAME.py`` is ``check_NAME``. It gets the example's tensors, numbers and strings, and lists and
dictionaries of them, as they stand at its end. The gallery shows the same run, which is kept in ``build/gallery``.
"""

import re
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy.ndimage
import torch
from skimage.metrics import peak_signal_noise_ratio
from skimage.restoration import denoise_tv_chambolle, wiener

from docs.hooks.notebooks import EXAMPLES, ROOT, Runner


@pytest.fixture(scope="module")
def runner():
    with Runner() as runner:
        yield runner


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.stem)
def test_an_example_draws_a_picture_and_gives_the_right_result(example, runner):
    notebook, variables = runner.run(example)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    assert [output.data for output in outputs if output.output_type == "execute_result"] == [], "a stray value shows"
    with torch.no_grad():
        globals()[f"check_{example.stem}"](SimpleNamespace(**torch.load(variables)))


def test_the_index_lists_every_example_once():
    listed = re.findall(r"^- \[.+?\]\((\w+\.py)\): ", (ROOT / "examples/README.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == [example.name for example in EXAMPLES]


def psnr(x, truth):
    x, truth = (np.abs(np.asarray(t)) if torch.as_tensor(t).is_complex() else np.asarray(t) for t in (x, truth))
    return peak_signal_noise_ratio(truth.squeeze(), x.squeeze(), data_range=1)


def total_variation(v):
    """The score of scikit-image's denoiser, tuned on the example's test image."""
    return max(psnr(denoise_tv_chambolle(v.noisy[0, 0].numpy(), w), v.truth) for w in (0.05, 0.07, 0.09, 0.12))


def check_unrolled(v):
    score = psnr(v.images["after training"], v.truth)
    assert score > psnr(v.untrained, v.truth) + 2 and score > total_variation(v) - 0.5
    assert v.gain <= v.bound < 5


def check_equilibrium(v):
    assert psnr(v.x, v.truth) > total_variation(v) - 0.7
    assert max(distance[-1] for distance in v.distances.values()) < 1e-3
    assert (v.implicit - v.unrolled).norm() < 0.01 * v.unrolled.norm() and 10 * v.little < v.much
    assert v.error <= v.bound + 1e-3 < 0.02 * v.x.norm()


def check_pretrained_prox(v):
    taps = np.exp(-(np.arange(-4, 5) ** 2) / (2 * 1.5**2))
    kernel, (first, *others) = np.outer(taps, taps) / taps.sum() ** 2, v.results.values()
    assert all((x - first).norm() < 0.03 * (v.y - first).norm() for x in others)
    assert (scipy.ndimage.convolve(first[0, 0], kernel, mode="wrap") - v.y[0, 0].numpy()).std() < 0.033
    assert psnr(first, v.truth) > max(psnr(wiener(v.y[0, 0].numpy(), kernel, b), v.truth) for b in (0.01, 0.03, 0.1))


def check_confine(v):
    def patches(t):
        return torch.nn.functional.avg_pool2d(t.abs().square(), 8).sqrt()

    for result in v.results.values():
        assert (patches(result["x"] - result["reference"]) <= 1.001 * patches(result["radius"])).all()
    good, *broken = v.results.values()
    assert (patches(v.truth - good["reference"]) <= patches(good["radius"])).float().mean() > 0.93
    assert v.coverage > 0.96 and psnr(good["x"], v.truth) > max(psnr(good["free"], v.truth) - 0.1, 31)
    assert all(psnr(result["x"], v.truth) > psnr(result["free"], v.truth) + 5 for result in broken)


def check_worst_case(v):
    gains = {name: float(r["change out"].norm() / r["change in"].norm()) for name, r in v.results.items()}
    assert gains == pytest.approx({name: result["gain"] for name, result in v.results.items()}, rel=0.02)
    assert 0.9 < gains["prox-gray"] <= 1.001 < gains["stable-gray"] <= 2 and gains["fast-gray"] > 1.2


def check_mri(v):
    coils = np.fft.ifft2(np.fft.ifftshift(v.full[0].numpy(), (1, 2)), norm="ortho")
    truth = np.fft.fftshift(np.linalg.norm(coils, axis=0))  # The root sum of squares, which needs no coil maps.
    inside = truth > 0.1 * truth.max()
    filled, tv, model = (np.linalg.norm((x[0, 0].abs().numpy() - truth)[inside]) for x in v.results.values())
    assert model < 0.8 * tv < 0.5 * filled


def check_ct(v):
    classical, tv, model = (psnr(x / v.PEAK, v.truth / v.PEAK) for x in v.results.values())
    assert classical + 5 < tv < model - 1 and v.learned.min() >= 0
    assert 0 < v.best < len(v.weights) - 1, "the baseline's best weight must lie inside those tried"


def check_fan_beam(v):
    rows, columns = np.meshgrid(*[np.linspace(-1, 1, 512)] * 2, indexing="ij")
    holes = [
        np.hypot(rows - r, columns - c) < size for r, c, size in [(0.3, -0.3, 0.25), (-0.4, -0.2, 0.17), (0, 0.45, 0.2)]
    ]
    solid, x = (np.hypot(rows, columns) < 0.9) & ~np.any(holes, 0), v.x.numpy()
    assert np.median(x[solid]) == pytest.approx(0.03, abs=0.002) and ((x > 0.015) == solid).mean() > 0.97


def check_volume(v):
    truth, x = v.truth[0, 0].numpy(), v.x[0, 0].numpy()
    blurred = scipy.ndimage.convolve(x, v.kernel.numpy(), mode="mirror")
    assert x.min() >= 0 and blurred.sum() == pytest.approx(float(v.counts.sum()), rel=1e-3)
    assert np.linalg.norm(x - truth) < 0.8 * (v.classical - v.truth).norm()
    assert ((v.low <= v.truth) & (v.truth <= v.high)).float().mean() >= 0.9
    assert (v.high - v.low).mean() < 0.25 * truth.max()


def check_safeguard(v):
    error = {key: float(errors[-1]) for key, errors in v.errors.items()}
    assert v.errors["inside", "safeguarded"][15] < 0.01 < v.errors["inside", "general method"][200]
    assert error["outside", "safeguarded"] < 1.1 * error["outside", "general method"] < 0.01
    assert not error["outside", "network alone"] < 1


def check_traffic(v):
    for flows, toll in [(v.free, 0 * v.toll), (v.tolled, v.toll)]:
        times = flows @ v.M.T + v.b + toll[:, None] * v.uses[4]
        assert (flows * (times - times.amin(1, keepdim=True))).abs().max() < 1e-3  # Every route in use is a quickest.
        torch.testing.assert_close(flows.sum(1), v.demand)
    flows, demand = cp.Variable(3, nonneg=True), float(v.demand[v.worst])
    total = cp.quad_form(flows, (v.M + v.M.T).numpy() / 2) + v.b.numpy() @ flows
    best = cp.Problem(cp.Minimize(total), [cp.sum(flows) == demand]).solve() / demand
    assert v.times["bridge with learned toll"][v.worst] == pytest.approx(best, rel=0.002)
    assert v.times["bridge open"][v.worst] > 1.2 * best


def check_haugazeau(v):
    x = cp.Variable((2, 2))
    cp.Problem(
        cp.Minimize(cp.sum_squares(x - v.starts.numpy())), [cp.norm(x, axis=1) <= 1, x[:, 1] <= v.HEIGHT]
    ).solve()
    plain, wrapped = (np.linalg.norm(path[:, -1].numpy() - x.value, axis=1) for path in v.paths.values())
    assert wrapped.max() < 0.01 and plain[1] < 0.01 and plain[0] > 0.1


def check_group_sparse_classifier(v):
    w, intercept = cp.Variable((3, 10)), cp.Variable()
    margins = cp.multiply(v.labels[: v.TRAIN].numpy(), v.X[: v.TRAIN].numpy() @ cp.vec(w, "C") + intercept)
    loss = cp.sum(cp.logistic(-margins)) / v.TRAIN
    cp.Problem(cp.Minimize(loss + float(v.PENALTIES[3]) * cp.sum(cp.norm(w, axis=0)))).solve()
    assert v.norms[3].numpy() == pytest.approx(np.linalg.norm(w.value, axis=0), abs=0.03)
    assert v.accuracy[0] < 0.7 and v.accuracy[3] > 0.96


def check_dask_cluster(v):
    x = cp.Variable(v.FEATURES)
    cp.Problem(cp.Minimize(0.2 * cp.norm1(x) + cp.sum_squares(v.H.numpy() @ x - v.y[0].numpy()) / 2)).solve()
    assert np.linalg.norm(v.x[0].numpy() - x.value) < 0.01 * np.linalg.norm(x.value)


def check_matrix_game(v):
    x = cp.Variable(3, nonneg=True)
    cp.Problem(cp.Minimize(cp.max(v.M.numpy() @ x)), [cp.sum(x) == 1]).solve()
    assert v.first[0].numpy() == pytest.approx(x.value, abs=1e-6)
    assert v.gaps["Tseng"][-1] < 1e-3 and min(v.gaps["descent-ascent"][-50:]) > 0.1


def check_dc3(v):
    A, G, x = v.A.numpy(), v.G.numpy(), cp.Variable((100, 3))
    constraints = [A @ x == v.b[:3].numpy().T, G @ x <= v.h.numpy()[:, None]]
    best = cp.Problem(cp.Minimize(cp.sum(v.Q.numpy() @ x**2 / 2 + v.p.numpy() @ x)), constraints).solve()
    hard, soft = v.outputs["Projection"], v.outputs["penalty"]
    assert best <= (v.Q * hard[:3] ** 2 / 2 + v.p * hard[:3]).sum() <= best + 0.03 * abs(best)
    assert (hard @ v.A.T - v.b).abs().max() <= 1e-6 and (hard @ v.G.T - v.h).max() <= 1e-6
    assert (soft @ v.A.T - v.b).abs().max() > 1e-2


def check_learn_the_operator(v):
    assert abs(v.widths[-1] - v.TRUE_WIDTH) < 0.15 < abs(v.widths[0] - v.TRUE_WIDTH)
    assert v.masks["learned"].sum() == v.masks["regular"].sum()
    assert (v.results["learned"] - v.clean).norm() < (v.results["regular"] - v.clean).norm()


def check_learned_solver(v):
    u = cp.Variable(v.HORIZON)
    speed = float(v.states[0, 1]) + cp.hstack([0, cp.cumsum(u)]) / 2
    position = float(v.states[0, 0]) + cp.hstack([0, cp.cumsum(speed[:-1])]) / 2
    cost = cp.sum_squares(position) + cp.sum_squares(speed) + cp.sum_squares(u)
    cp.Problem(cp.Minimize(cost), [cp.abs(u) <= 0.5]).solve("CLARABEL")
    assert v.exact[0].numpy() == pytest.approx(u.value, abs=1e-4)
    assert (v.finished - v.exact).abs().max() < 1e-4
    assert v.errors["trained"][v.DEPTH - 1] < v.errors["plain"][v.DEPTH - 1] / 4
