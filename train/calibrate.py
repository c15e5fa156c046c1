"""Calibrate the error bars of the pretrained models, and write them back to their checkpoints.

    python train/calibrate.py DATA [MODEL ...]

DATA holds the folders bsds500/{train,val}, w2s/val/clean and mri/chest. No model was trained on the images used here.
"""

import argparse
import random
from pathlib import Path

import torch

import torchsplit as ts
from torchsplit.training.patches import cut_patch

MODELS = ("adaptive-gray", "fast-gray", "adaptive-color", "fast-color", "mri", "ct")
CROPS = 100
"""For each kind of problem. A coverage of 0.99 takes 99."""


def between(low, high):
    return low * (high / low) ** random.random()


def crops(folder, channels, count=CROPS):
    """An equal number from each image."""
    images = [ts.imaging.read_image(path).pixels for path in ts.imaging.find_images(folder)]
    for n in range(count):
        crop = cut_patch(images[n % len(images)], 48 if channels == 1 else 32, True)
        yield (ts.imaging.to_gray(crop) if channels == 1 else crop)[None]


def blur():
    shaken = random.random() < 0.6
    kernel = ts.imaging.shake_kernel(random.randrange(9, 22, 2)) if shaken else None
    return ts.Blur(kernel if shaken else ts.imaging.gaussian_kernel(13, between(0.7, 2.0)), "reflect")


def noisy(x, sigma, H=None):
    y = x if H is None else H(x)
    noise = torch.randn_like(y) * (2**0.5 if y.is_complex() else 1)
    return {"y": y + sigma * noise, "sigma": sigma, "operator": H, "target": x}


def photographs(data, channels):
    """White noise; blurs, masks and downsampling; and photon counts, half of which are of cells for a gray model."""
    folder = data / "bsds500/val"
    for x in crops(folder, channels):
        yield noisy(x, between(5, 50) / 255)
    for n, x in enumerate(crops(folder, channels)):
        other = ts.Mask(torch.rand(x.shape[2:]) < random.uniform(0.3, 0.8)) if n % 2 else ts.Downsample(2)
        yield noisy(x, between(1, 10) / 255, blur() if n % 5 < 3 else other)
    for source in (folder, data / "w2s/val/clean" if channels == 1 else folder):
        for n, x in enumerate(crops(source, channels, CROPS // 2)):
            x, H = x * between(2, 1000) / x.mean().clamp_min(0.01), blur() if n % 5 else ts.Identity()
            yield {"y": torch.poisson(H(x).clamp_min(0)), "operator": H, "noise": "poisson", "gain": 1.0, "target": x}


def scans(data, modality):
    """Simulated scans of the images that training held out, and the same images with white noise."""
    folders, phantoms = [data / "bsds500/train", data / "mri/chest"], 0.06 if modality == "mri" else 0.4
    source = ts.training.SimulatedScans(modality, folders, phantoms=phantoms, batch_size=1, validation_batches=CROPS)
    source.setup("validate")
    for batch in source.val_dataloader():
        yield batch
        yield noisy(batch["target"][..., 16:48, 16:48], between(0.01, 0.15))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("models", nargs="*", default=MODELS, metavar="MODEL", help="names, or paths of checkpoints")
    args = parser.parse_args()
    for name in args.models:
        random.seed(0)
        torch.manual_seed(0)
        model, info = ts.load(name), ts.imaging.checkpoint_info(name)
        is_scan = isinstance(model, ts.imaging.ScanRestorer)
        model.calibrate(scans(args.data, model.modality) if is_scan else photographs(args.data, model.channels), 0.99)
        ts.save(model, info.path, provenance=info.provenance)
        print(f"{name}: calibrated", flush=True)


if __name__ == "__main__":
    main()
