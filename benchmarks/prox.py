"""prox-gray through an operator, before and after fine-tuning, at its trained depth and at a hundred times that.

    torchsplit fit --config prox-deblur --data.folder DATA/bsds500/train --data.validation_folder DATA/bsds500/val
    torchsplit fit --config prox-mri --data.folder CHEST_1_TO_80 --data.validation_folder CHEST_81_TO_100
    python benchmarks/prox.py DATA [--runs runs]

Deblurring takes the central 112 × 112 pixels of Set12's first eight images, each with one of Levin's kernels and a
valid boundary. MRI takes every twelfth slice of brain50 at half its size, with 8 coils and a quarter of the columns.
The noise has σ 2.55 on the 0–255 scale. Scores are mean PSNR in dB.
"""

import argparse
from pathlib import Path
from statistics import fmean

import torch
from torch.nn.functional import avg_pool2d, pad

import torchsplit as ts
from torchsplit.imaging.io.matrices import find_kernels, read_kernel

SIGMA = 2.55 / 255


def blurred(data):
    pictures = [ts.imaging.read_image(path).pixels for path in ts.imaging.find_images(data / "set12")[:8]]
    clean = torch.stack([x[:, x.shape[1] // 2 - 56 :, x.shape[2] // 2 - 56 :][:, :112, :112] for x in pictures])
    kernels = [torch.from_numpy(read_kernel(path)).float() for path in find_kernels(data / "levin")]
    H = ts.Blur(torch.stack([pad(k, [(27 - len(k)) // 2] * 4) for k in kernels]), "valid")
    y = H(clean)
    return ts.imaging.Deblurring(), clean, y + SIGMA * torch.randn_like(y), H


def scanned(data):
    slices = [ts.imaging.read_image(path).pixels for path in ts.imaging.find_images(data / "mri/brain50")[::12]]
    task, clean = ts.imaging.MRIReconstruction(acceleration=4, coils=8), avg_pool2d(torch.stack(slices), 2)
    return task, clean, *task.observe(clean, SIGMA)


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--runs", type=Path, default=Path("runs"), help="holds prox-deblur and prox-mri")
    args = parser.parse_args()
    print("| task | `prox-gray` | fine-tuned | fine-tuned, 100 times as deep | `adaptive-gray` |\n" + "|---" * 5 + "|")
    for name, problem in (("deblur", blurred), ("mri", scanned)):
        torch.manual_seed(0)
        task, clean, y, H = problem(args.data)
        network, x0, operators = ts.load(args.runs / f"prox-{name}/best.safetensors").problem(y, SIGMA, H)
        results = [
            ts.load("prox-gray")(y, SIGMA, H),
            *(network(x0, depth=times * network.depth, **operators) for times in (1, 100)),
            ts.load("adaptive-gray")(y, SIGMA, H),
        ]
        scores = [fmean(map(ts.imaging.psnr, task.frame(x, H).clamp(0, 1), task.frame(clean, H))) for x in results]
        print(f"| {name} | " + " | ".join(f"{score:.2f}" for score in scores) + " |", flush=True)


if __name__ == "__main__":
    main()
