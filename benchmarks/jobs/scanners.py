"""CT beside ASTRA, and the `mri` model beside SigPy. Both peers run on the CPU."""

from functools import partial

import astra
import numpy as np
import sigpy.mri
import torch
import torch.nn.functional as F
from torch import Tensor

import torchsplit as ts
from torchsplit.imaging import CT, MRI, FanBeamCT

from .timing import Bench, duration, require_agreement, table

SIDE, VIEWS, DETECTORS, SOURCE = 512, 360, 726, 1500.0
WAVELET_WEIGHTS = (0.001, 0.002, 0.004)


def ours(x: Tensor, fan: bool, count: int) -> Tensor:
    angles = torch.arange(VIEWS, device=x.device) * ((360 if fan else 180) / VIEWS)
    H = FanBeamCT(SIDE, angles, SOURCE, SOURCE, detectors=DETECTORS) if fan else CT(SIDE, angles, detectors=DETECTORS)
    for _ in range(count):
        H.adjoint(y := H(x))
    return y


def with_astra(x: Tensor, fan: bool, count: int) -> Tensor:
    angles, image = np.arange(VIEWS) * ((2 if fan else 1) * np.pi / VIEWS), x[0, 0].cpu().numpy()
    rays = astra.create_proj_geom("fanflat" if fan else "parallel", 1.0, DETECTORS, angles, *[SOURCE, 0.0] * fan)
    projector = astra.create_projector("line_fanflat" if fan else "linear", rays, astra.create_vol_geom(SIDE, SIDE))
    for _ in range(count):
        sinogram, y = astra.create_sino(image, projector)
        astra.data2d.delete([sinogram, astra.create_backprojection(y, projector)[0]])
    astra.projector.delete(projector)
    return torch.from_numpy(y)[None, None].to(x)


def tomography(bench: Bench) -> str:
    x, rows = bench.photograph(), []
    for name, fan, count in (("`CT`, five", False, 5), ("`FanBeamCT`, one", True, 1)):
        works = {"ours": partial(ours, x, fan, count), "theirs": partial(with_astra, x, fan, count)}
        first, results = bench.first(works)
        require_agreement("ASTRA", results["theirs"], results["ours"], 1e-2 if fan else 1e-3)
        mine, theirs = bench.race(works, 1 if fan else 3).values()
        rows.append([name, duration(first["ours"]), duration(mine), duration(theirs), f"{theirs / mine:.2f}×"])
    title = f"Building a projector for {SIDE}² with {VIEWS} views, and then projecting and back-projecting."
    return table(title, ["projections each way", "first call", "torchsplit", "ASTRA", "speed against ASTRA"], rows)


def slice_of(bench: Bench) -> tuple[str, Tensor, Tensor]:
    """What the slice is, its whole k-space, and a mask that keeps an eighth."""
    if bench.data is not None:
        file = np.load(bench.data / "mri/brain-8-coils.npz")
        return "a measured slice of a brain", torch.from_numpy(file["kspace"])[None], torch.from_numpy(file["mask_8"])
    image = F.pad(bench.photograph()[..., :400:2, 100:420:2].cpu(), (10, 10, 15, 15)).cfloat()
    full = MRI(torch.ones(180), ts.imaging.coil_maps((230, 180)))(image)
    mask = torch.rand(230, 180) < 0.11
    mask[103:127, 78:102] = True
    return "a simulated slice", full + 0.01 * torch.randn_like(full), mask


def resonance(bench: Bench) -> str:
    source, full, mask = slice_of(bench)
    full, mask = full.to(bench.device), mask.to(bench.device)
    y = full * mask
    maps = ts.imaging.estimate_coil_maps(y)
    truth = MRI(torch.ones_like(mask), maps).adjoint(full).abs()

    def score(x: Tensor) -> float:
        return ts.imaging.psnr(x.abs() / truth.max(), truth / truth.max())

    def with_sigpy(weight: float) -> Tensor:
        arrays = y[0].cpu().numpy(), maps[0].cpu().numpy()
        x = sigpy.mri.app.L1WaveletRecon(*arrays, weight * float(truth.max()), show_pbar=False).run()
        return torch.from_numpy(x)[None, None].to(y)

    weight = max(WAVELET_WEIGHTS, key=lambda weight: score(with_sigpy(weight)))
    works = {
        f"SigPy `L1WaveletRecon`, weight tuned to {weight}": partial(with_sigpy, weight),
        "`mri`": partial(ts.load("mri").to(bench.device), y, operator=MRI(mask, maps)),
    }
    (first, results), times = bench.first(works), bench.race(works, 3)
    base = next(iter(times.values()))
    rows = [
        [name, f"{score(results[name]):.2f}", duration(first[name]), duration(time), f"{base / time:.2f}×"]
        for name, time in times.items()
    ]
    title = f"An eighth of the k-space of {source}, at 230 × 180 with 8 coils."
    return table(title, ["reconstruction", "PSNR, dB", "first call", "time", "speed against SigPy"], rows)


@torch.no_grad()
def run(bench: Bench) -> str:
    return f"{tomography(bench)}\n\n{resonance(bench)}"
