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
    for name in ("fast-gray", "adaptive-gray", "firm-gray"):
        works[f"`{name}`"] = partial(ts.load(name).to(bench.device), y, sigma=25 / 255)
    first = {name: bench.once(work) for name, work in works.items()}
    times = bench.race(works, 3)
    base = next(iter(times.values()))
    rows = [[name, duration(first[name]), duration(times[name]), f"{base / times[name]:.2f}×"] for name in works]
    return table("Denoising 512² at σ = 25.", ["model", "first call", "time", "speed against DnCNN"], rows)
