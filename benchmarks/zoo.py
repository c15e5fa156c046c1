"""Train the zoo with `NetworkModule`'s defaults for a fixed time on one core, and score it.

python benchmarks/zoo.py mri --data FOLDER_OF_SLICES     # beside deepinv's unconstrained networks
python benchmarks/zoo.py lista
python benchmarks/zoo.py mondeq
"""

import argparse
import logging
import time
import warnings
from datetime import timedelta
from pathlib import Path

import lightning
import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

import torchsplit as ts


class Stream(IterableDataset):
    def __init__(self, draw):
        self.draw = draw

    def __iter__(self):
        return iter(self.draw, None)


def train(net, draw, seconds=None, loss="mse", steps=None):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    limit = {"max_steps": steps} if seconds is None else {"max_time": timedelta(seconds=seconds), "max_epochs": -1}
    trainer = lightning.Trainer(accelerator="cpu", **limit, **quiet)
    trainer.fit(ts.training.NetworkModule(net, loss=loss), DataLoader(Stream(draw), batch_size=None))
    net.eval()
    return trainer.global_step


class Ours(nn.Module):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self, y, mask):
        return self.net(y, operator=ts.imaging.MRI(mask))


class Theirs(Ours):
    def forward(self, y, mask):
        import deepinv

        physics = deepinv.physics.MRI(mask=mask.float().expand(y.shape[-2:]), img_size=y.shape[-2:])
        return torch.complex(*self.net(torch.cat([y.real, y.imag], 1), physics).chunk(2, 1))


def mri(args):
    """One coil, a quarter of the columns. Training is on 64 × 64 crops of all slices but the last 15."""
    import deepinv

    images = torch.stack([ts.imaging.read_image(path).planes for path in ts.imaging.find_images(args.data)]).cfloat()

    def measured(x, generator=None):
        mask = ts.imaging.cartesian_mask(x.shape[-1], generator=generator)
        return ts.imaging.MRI(mask)(x), mask, x

    def draw():
        row, column = torch.randint(32, images.shape[-1] - 96, (2,)).tolist()
        return measured(images[torch.randint(len(images) - 15, (2,)), :, row : row + 64, column : column + 64])

    tests = [measured(x[None], torch.Generator().manual_seed(n)) for n, x in enumerate(images[-15:])]

    def score(net):
        return sum(ts.imaging.psnr(net(y, mask).abs(), x.abs()) for y, mask, x in tests) / len(tests)

    makers = {name: (Ours, getattr(ts.zoo, name)) for name in ("MoDL", "VarNet", "LearnedPrimalDual", "ADMMNet", "MOL")}
    makers |= {f"deepinv-{name}": (Theirs, getattr(deepinv.models, name)) for name in ("MoDL", "VarNet")}
    print(f"zero-filled: {score(lambda y, mask: ts.imaging.MRI(mask).adjoint(y)):.2f} dB")
    for name in args.only or makers:
        torch.manual_seed(0)
        net = makers[name][0](makers[name][1]())
        steps, start = train(net, draw, args.seconds or 60), time.perf_counter()
        with torch.no_grad():
            psnr, seconds = score(net), (time.perf_counter() - start) / len(tests)
        weights = sum(t.numel() for t in net.parameters())
        print(f"{name}: {psnr:.2f} dB, {steps} steps, {weights} weights, {seconds:.2f} s a slice", flush=True)


def lista(args):
    """A Gaussian 250 × 500 matrix with unit columns. A tenth of the entries are standard normal. No noise."""
    M = nn.functional.normalize(torch.randn(250, 500), dim=0)

    def draw(count=32):
        x = torch.randn(count, 500) * (torch.rand(count, 500) < 0.1)
        return x @ M.T, x

    net = ts.zoo.LISTA(M, depth=16)
    steps, (y, x) = train(net, draw, args.seconds or 180, "log-mse"), draw(1000)
    print(f"NMSE {10 * ((net(y) - x).square().sum() / x.square().sum()).log10():.1f} dB after {steps} steps")


def mondeq(args):
    """scikit-learn's digits in [0, 1], with a random quarter held out."""
    from sklearn.datasets import load_digits

    x, labels = map(torch.as_tensor, load_digits(return_X_y=True))
    x, (held, rest) = x.float() / 16, torch.randperm(len(x)).tensor_split([len(x) // 4])

    def draw():
        chosen = rest[torch.randint(len(rest), (64,))]
        return x[chosen], labels[chosen]

    net = ts.zoo.MonDEQ(64, 96, classes=10)
    steps = train(net, draw, args.seconds or 30, "cross-entropy")
    right = net(x[held]).argmax(1) == labels[held]
    print(
        f"accuracy {right.float().mean():.1%} after {steps} steps; Lipschitz bound {net.lipschitz():.1f}; "
        f"median certified radius {(net.radius(x[held]) * right).median():.3f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("job", choices=["mri", "lista", "mondeq"])
    parser.add_argument("--data", type=Path, help="for mri: a folder of gray slices of one size, at least 160 a side")
    parser.add_argument("--seconds", type=float, help="of training for each network (default: 60, 180 and 30)")
    parser.add_argument("--only", nargs="+", help="for mri: the networks to train")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    globals()[arguments.job](arguments)
