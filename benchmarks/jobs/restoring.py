"""The pretrained gray models on a 512 × 512 photograph, beside a 17-layer DnCNN."""

from functools import partial

import torch
from deepinv.models import DnCNN

import torchsplit as ts

from .timing import Bench, duration, table


@torch.inference_mode()
def run(bench: Bench) -> str:
    clean = bench.photograph()
    y = clean + 25 / 255 * torch.randn_like(clean)
    # Its time does not depend on its weights, so none are downloaded.
    dncnn = DnCNN(1, 1, depth=17, pretrained=None).eval().to(bench.device, memory_format=torch.channels_last)
    works = {"DnCNN, `channels_last`": partial(dncnn, y.to(memory_format=torch.channels_last))}
    for name in ("fast-gray", "prox-gray", "adaptive-gray", "stable-gray", "firm-gray"):
        works[f"`{name}`"] = partial(ts.load(name).to(bench.device), y, sigma=25 / 255)
    H = ts.Blur(ts.imaging.shake_kernel(19)).to(bench.device)
    blurred = H(clean)
    blurred = blurred + 0.01 * torch.randn_like(blurred)
    works["`fast-gray`, deblurring"] = partial(ts.load("fast-gray").to(bench.device), blurred, 0.01, H)
    first = {name: bench.once(work) for name, work in works.items()}
    times = bench.race(works, 3)
    base = next(iter(times.values()))
    rows = [[name, duration(first[name]), duration(times[name]), f"{base / times[name]:.2f}×"] for name in works]
    return table(
        "Denoising a 512² photograph at σ = 25, and removing a 19 × 19 camera shake at σ = 2.55.",
        ["model", "first call", "time", "speed against DnCNN"],
        rows,
    )
