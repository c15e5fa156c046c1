"""Draw the gallery of the pretrained models from scikit-image's photographs.

python benchmarks/gallery.py [--out docs/images/gallery.jpg]
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchsplit as ts
from torchsplit.imaging.photos.degradations import Blurred, Degradation, Reduced
from torchsplit.imaging.photos.pipeline import restore_tiled
from torchsplit.imaging.photos.quality import degrade, psnr, random_mask

SIDE = 192


def rows():
    """A title, photograph, corner, noise level, degradation and models for each row."""
    shake = Blurred(ts.imaging.shake_kernel(19, generator=torch.Generator().manual_seed(3)))
    gray, colour = ("firm-gray", "adaptive-gray"), ("fast-color", "adaptive-color")
    return [
        ("noise, σ 25", "camera", (60, 160), 25, Degradation(), gray),
        ("noise, σ 50", "astronaut", (30, 130), 50, Degradation(), colour),
        ("camera shake, σ 2.55", "coins", (90, 110), 2.55, shake, ("fast-gray", "adaptive-gray")),
        ("half the pixels", "chelsea", (70, 130), 2.55, random_mask((SIDE, SIDE), 0.5, 0), colour),
        ("half the size, bicubic", "motorcycle_left", (150, 330), 2.55, Reduced(2), colour),
    ]


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("docs/images/gallery.jpg"))
    out = parser.parse_args().out
    figure = Figure(figsize=(10, 13.4), dpi=100, layout="constrained")
    for panels, (title, name, (top, left), sigma, degradation, models) in zip(
        figure.subplots(5, 4), rows(), strict=True
    ):
        clean = ts.imaging.read_image(ts.imaging.sample_paths()[name]).pixels[:, top : top + SIDE, left : left + SIDE]
        y, reference = degrade(clean, sigma / 255, degradation, seed=0)
        pictures = {"clean": reference, title: degradation.preview(y)}
        pictures |= {model: restore_tiled(ts.load(model), y, sigma / 255, degradation) for model in models}
        for panel, (label, picture) in zip(panels, pictures.items(), strict=True):
            shown = picture.clamp(0, 1)
            panel.imshow(shown.expand(3, -1, -1).permute(1, 2, 0))
            panel.set_title(label if picture is reference else f"{label}: {psnr(shown, reference):.1f} dB", fontsize=10)
            panel.set_axis_off()
    out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(out, **({"pil_kwargs": {"quality": 92, "subsampling": 0}} if out.suffix == ".jpg" else {}))
    print(f"Wrote {out}")


if __name__ == "__main__":
    main()
