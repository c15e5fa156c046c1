"""The zoo's networks on MRI, free and confined: on clean data, under a worst-case perturbation, and on unlike images.

python benchmarks/confined.py --data FOLDER_OF_SLICES --unlike FOLDER [FOLDER ...]

One coil measures a quarter of the columns, with noise of 0.01 in each part. All slices but the last 15 serve to train
and to calibrate. Those 15 are scored. The perturbation uses central crops of four of them, and the runs past the
trained depth use two.
"""

import argparse
import logging
import warnings
from pathlib import Path

import torch
from zoo import Ours, train

import torchsplit as ts

SIGMA, HELD_OUT, CROP, UNLIKE = 0.01, 15, 96, 4
STEPS = {"MoDL": 400, "VarNet": 400, "LearnedPrimalDual": 400, "ADMMNet": 150, "MOL": 100}
BUDGET, ASCENTS = 3.0, 8
"""The perturbation's norm over the noise's, and the steps of gradient ascent that look for the worst one."""


class RandomNumbers(torch.nn.Module):
    def forward(self, x):
        return 10 * torch.randn_like(x)


def read(folder, count=None):
    return [ts.imaging.read_image(path).planes[None, :1].cfloat() for path in ts.imaging.find_images(folder)[:count]]


def measured(x):
    mask = ts.imaging.cartesian_mask(x.shape[-1])
    H = ts.imaging.MRI(mask)
    y = H(x) + SIGMA * mask * torch.view_as_complex(torch.randn(*x.shape, 2))
    return {"y": y, "operator": H, "sigma": SIGMA, "target": x}, mask


def trained(name, images, folder):
    def draw():
        row, column = torch.randint(32, images.shape[-1] - 96, (2,)).tolist()
        batch, mask = measured(images[torch.randint(len(images), (2,)), :, row : row + 64, column : column + 64])
        return batch["y"], mask, batch["target"]

    torch.manual_seed(0)
    net, path = getattr(ts.zoo, name)(), folder / f"{name}.safetensors"
    if not path.exists():
        train(Ours(net), draw, steps=STEPS[name])
        folder.mkdir(parents=True, exist_ok=True)
        ts.save(net, path)
    return ts.load(path, into=net).requires_grad_(False)


def psnr(x, target):
    """Of the complex error, with a peak of 1 and no clipping, which would hide how wrong an image is."""
    return float(-10 * (x - target).abs().square().mean((1, 2, 3)).log10().mean())


def scores(safe, batches):
    """The mean PSNR of the reference, the network alone and the confined one, and the share of patches cut."""
    rows = []
    for batch in batches:
        report = safe.inspect(batch["y"], batch["operator"], batch["sigma"])
        images = report.reference, report.free, report.x
        rows.append([*[psnr(x, batch["target"]) for x in images], float(report.outside.float().mean())])
    return "reference {:.2f} dB, free {:.2f}, confined {:.2f}, patches outside {:.2%}".format(
        *torch.tensor(rows).mean(0)
    )


def attacked(reconstruct, batch, mask):
    """The PSNR under the worst change to the measured entries that projected gradient ascent finds."""
    y, target = batch["y"], batch["target"]
    budget = BUDGET * SIGMA * (2 * mask.sum() * y.shape[-2]) ** 0.5

    def scaled(v):
        return ts.spaces.scale(budget / ts.spaces.norm(v), v)

    change, worst = scaled(mask * torch.randn(y.shape, dtype=y.dtype, generator=torch.manual_seed(0))), torch.inf
    for _ in range(ASCENTS):
        x = reconstruct(y + change.requires_grad_())
        (slope,) = torch.autograd.grad((x - target).abs().square().sum(), change)
        change, worst = scaled(change.detach() + 2 * scaled(mask * slope)), min(worst, psnr(x.detach(), target))
    return worst


def perturbed(safe, batch, mask):
    """Each attack sees the whole of what it attacks. The noise level that `Confined` gets includes the change."""
    H, sigma = batch["operator"], SIGMA * (1 + BUDGET**2) ** 0.5
    before = psnr(safe.network(batch["y"], operator=H), batch["target"])
    free = attacked(lambda y: safe.network(y, operator=H), batch, mask)
    confined = attacked(lambda y: safe(y, H, sigma), batch, mask)
    return f"before {before:.2f} dB, free {free:.2f}, confined {confined:.2f}"


def run_on(net, x):
    """The PSNR of a free network at its trained depth and past it, with its safeguard and without."""
    torch.manual_seed(0)
    mask, layer, rows = ts.imaging.cartesian_mask(CROP), net.network.layers[0], []
    depths = net.network.depth, 30, 300
    for coils, guarded in ((1, True), (4, True), (1, False)):
        H = ts.imaging.MRI(mask, None if coils == 1 else ts.imaging.coil_maps((CROP, CROP), coils))
        y = H(x) + SIGMA * mask * torch.view_as_complex(torch.randn(*H(x).shape, 2))
        layer.free = depths[0] if guarded else depths[-1]
        figures = [f"{depth} layers {psnr(net(y, operator=H, depth=depth), x):.2f}" for depth in depths]
        rows.append(f"coils {coils}, {'safeguarded' if guarded else 'every layer free'}: {', '.join(figures)}")
    layer.free = depths[0]
    return "; ".join(rows)


def main(args):
    images = torch.cat(read(args.data))
    seen, held = images[:-HELD_OUT], images[-HELD_OUT:]
    tests = {"clean": [measured(x[None])[0] for x in held]}
    tests |= {folder.name: [measured(x)[0] for x in read(folder, UNLIKE)] for folder in args.unlike}
    edge = (images.shape[-1] - CROP) // 2
    crops, mask = measured(held[::4, :, edge : edge + CROP, edge : edge + CROP])
    # The calibration does not depend on the network, so one serves them all.
    safe = ts.imaging.Confined(ts.zoo.MoDL(cnn=RandomNumbers()).requires_grad_(False))
    safe.calibrate((measured(x[None])[0] for x in seen), args.coverage)
    for name, batches in tests.items():
        shares = safe.covered(batches)
        print(f"coverage, {name}: {shares.mean():.2%}, least {shares.min():.2%}, asked {args.coverage:.0%}", flush=True)
    for name in ["random", *(args.only or STEPS)]:
        if name != "random":
            safe.network = trained(name, seen, args.weights)
        for test, batches in tests.items():
            print(f"{name}, {test}: {scores(safe, batches)}", flush=True)
        if name != "random":
            print(f"{name}, perturbed: {perturbed(safe, crops, mask)}", flush=True)
        if name == "VarNet":
            print(f"{name}, run on: {run_on(safe.network, crops['target'][:2])}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="gray slices of one size, at least 160 a side")
    parser.add_argument("--unlike", type=Path, nargs="*", default=[], help="folders; the first four images of each")
    parser.add_argument("--coverage", type=float, default=0.98)
    parser.add_argument("--weights", type=Path, default=Path("runs/confined"), help="keeps the trained networks")
    parser.add_argument("--only", nargs="+", choices=STEPS, help="the networks to score")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    main(parser.parse_args())
