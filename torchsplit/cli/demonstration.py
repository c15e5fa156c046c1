"""The work of ``torchsplit demo``, apart from its options so that its help needs no PyTorch."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import trange

from ..atomic import atomic_path
from ..imaging.io.files import read_image
from ..imaging.io.picture import to_gray
from ..imaging.io.samples import sample_paths
from ..imaging.photos.quality import psnr
from ..imaging.restorers.fast import FastRestorer
from ..networks.solver import Solution
from ..storage.checkpoint import load
from ..training.muon import Muon
from .job import choose_device
from .outputs import numbered

SIGMA = 25 / 255
PRETRAINED = "fast-gray"
PHOTOGRAPH = "camera"
DETAIL = (slice(64, 320), slice(128, 384))
PATCH, BATCH = 40, 4


def demonstrate(args: argparse.Namespace) -> None:
    """Compare a network trained on the spot with a pretrained one, on a photograph that neither has seen."""
    device = choose_device(args.device)
    pretrained = load(PRETRAINED, device=device)
    torch.manual_seed(0)
    photographs = {name: to_gray(read_image(path).pixels).to(device) for name, path in sample_paths().items()}
    clean = photographs.pop(PHOTOGRAPH)[None]
    noisy = clean + SIGMA * torch.randn(clean.shape).to(device)
    pictures = {"clean": clean}

    def report(name: str, image: Tensor) -> None:
        score = psnr(image, clean)
        print(f"  {name:<32}PSNR {score:.2f} dB", flush=True)
        pictures[f"{name}\n{score:.2f} dB"] = image

    small = FastRestorer(filters=16, max_gain=16, widths=(16, 32), blocks=(1, 1), depth=3).to(device)
    weights = sum(p.numel() for p in small.parameters())
    print(f"Training an unrolled network of {weights:,} weights on {len(photographs)} bundled photographs.", flush=True)
    _train(small, list(photographs.values()), args.steps)

    print(f"Restoring another one, '{PHOTOGRAPH}', from noise of sigma {255 * SIGMA:g}:")
    with torch.no_grad():
        report("noisy", noisy)
        report(f"small network, {args.steps} steps", small(noisy, SIGMA).clamp(0, 1))
        report(f"pretrained {PRETRAINED}", pretrained(noisy, SIGMA).clamp(0, 1))
        models = {"small network": small, PRETRAINED: pretrained}
        solutions = {name: model.solve(noisy[..., DETAIL[0], DETAIL[1]], SIGMA) for name, model in models.items()}
    print("Whatever training does to the weights, iterating on past the trained depth converges:")
    for name, solution in solutions.items():
        print(f"  {name:<32}residual {float(solution.residual):.1e} after {int(solution.iterations)} iterations")

    path = next(path for path in numbered(args.out / "demo.png") if not path.exists())
    _draw(pictures, solutions, path)
    print(f"Wrote {path}")


def _train(model: FastRestorer, photographs: list[Tensor], steps: int) -> None:
    guide = [(name, p) for name, p in model.named_parameters() if name.startswith("guide.")]
    others = [(name, p) for name, p in model.named_parameters() if not name.startswith("guide.")]
    optimizer = Muon([{"params": guide, "lr": 0.01}, {"params": others, "lr": 0.03}])
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / 20, 1 - step / steps))
    for _ in trange(steps, unit="step", leave=False, disable=None):
        clean = torch.stack([_patch(photographs[i]) for i in torch.randint(len(photographs), (BATCH,)).tolist()])
        loss = (model(clean + SIGMA * torch.randn_like(clean), SIGMA) - clean).square().mean()
        optimizer.zero_grad()
        loss.log().backward()
        optimizer.step()
        schedule.step()


def _patch(image: Tensor) -> Tensor:
    top, left = (int(torch.randint(side - PATCH + 1, ())) for side in image.shape[1:])
    return image[:, top : top + PATCH, left : left + PATCH]


def _draw(pictures: dict[str, Tensor], solutions: dict[str, Solution], path: Path) -> None:
    figure = Figure(figsize=(12, 2.7), dpi=110, layout="constrained")
    *panels, curves = figure.subplots(1, len(pictures) + 1, width_ratios=[1] * len(pictures) + [0.9])
    for panel, (title, image) in zip(panels, pictures.items(), strict=True):
        panel.imshow(image[0, 0][DETAIL].cpu(), cmap="gray", vmin=0, vmax=1)
        panel.set_title(title, fontsize=11)
        panel.set_axis_off()
    for name, solution in solutions.items():
        curves.semilogy(solution.checked_at, solution.history[:, 0].cpu(), label=name)
    curves.set(xlabel="iteration", ylabel="relative residual")
    curves.set_title("iterating on converges", fontsize=11)
    curves.spines[["top", "right"]].set_visible(False)
    curves.legend(frameon=False)
    with atomic_path(path) as temporary:
        figure.savefig(temporary)
