"""One denoising network, trained with and without its constraints, and then run for 1,000 iterations.

Both copies start as the same function and see the same patches of scikit-image's photographs. Each is scored as a
denoiser on other photographs, audited, and used as the prior of forward-backward inpainting.
"""

import argparse
import math
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.fft
import torch
from skimage.restoration import denoise_tv_chambolle
from torch import nn

import torchsplit as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
parser.add_argument("--quick", action="store_true", help="a few steps on tiny images")
args = parser.parse_args()

STEPS, ITERATIONS, SIZE, SEARCH = (2, 10, 16, 1) if args.quick else (600, 1000, 128, 20)
SIGMA = 25 / 255
TRAINING = ["brick", "chelsea", "coffee", "grass", "ihc", "motorcycle_left", "rocket"][: 1 if args.quick else None]
HELD_OUT = ["camera", "astronaut", "coins"][: 1 if args.quick else None]


class FreeCNN(nn.Module):
    """The layers and the start of ``FirmCNN(1)``, with nothing to keep filters orthogonal or slopes within ±1."""

    def __init__(self):
        super().__init__()
        cosines = scipy.fft.dct(np.eye(5), axis=0, norm="ortho")
        self.register_buffer("cosines", torch.tensor(np.kron(cosines, cosines)).float())
        self.shared, self.own = nn.Parameter(torch.zeros(25, 25)), nn.Parameter(torch.zeros(5, 25, 25))
        turns = math.pi / 4 * torch.tensor([0.5, -1, 1, -1, 0.5])
        self.mix = nn.Parameter(torch.stack([turns.cos(), turns.sin()], 1))
        # Each bend has an inner and an outer slope, a stretch and a bias.
        bends = torch.tensor([-0.999, 0.999, 0, 0]).view(4, 1, 1, 1).repeat(4, 1, 25, 1, 1)
        bends[:, 0, 0] = 0.999
        self.bends, self.last = nn.Parameter(bends), nn.Parameter(torch.tensor([0.999, 0.999, 0, 0]))

    @staticmethod
    def bend(t, weights, threshold):
        inner, outer, stretch, bias = weights
        threshold = threshold * (2 * stretch).exp()
        return outer * t + (inner - outer) * threshold * nn.functional.hardtanh(t / threshold + 2 * bias)

    def forward(self, y):
        filters = (torch.eye(25) + (self.shared + self.own / 2) / 5) @ self.cosines / 5
        W = [ts.Convolution(f.view(25, 1, 5, 5), boundary="symmetric") for f in filters]
        x, v = self.mix[0, 0] * y, W[0](-self.mix[0, 1] * y)
        for layer, (cos, sin) in enumerate(self.mix[1:], 1):
            v = self.bend(v, self.bends[layer - 1], 0.14 / (20 * math.sin(math.pi / 8)))
            partner = W[layer].adjoint(v)
            if layer < 4:
                v = v + W[layer]((cos - 1) * partner - sin * x)
            x = cos * x + sin * partner
        return (y + self.bend(x, self.last, 0.5)) / 2


def photograph(name):
    return ts.imaging.to_gray(ts.imaging.read_image(ts.imaging.sample_paths()[name]).pixels.float())


def psnr(x, truth):
    return float(-10 * (x.clamp(0, 1) - truth).square().mean((1, 2, 3)).log10().mean())


def patches(images, generator):
    chosen = []
    for k in torch.randint(len(images), (8,), generator=generator).tolist():
        top, left = (int(torch.randint(n - 28, (), generator=generator)) for n in images[k].shape[1:])
        chosen.append(images[k][:, top : top + 28, left : left + 28])
    return torch.stack(chosen)


def train(prior, images):
    generator = torch.Generator().manual_seed(0)
    optimizer = torch.optim.Adam(prior.parameters(), 1e-2, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for _ in range(STEPS):
        clean = patches(images, generator)
        error = prior.resolvent(clean + SIGMA * torch.randn(clean.shape, generator=generator), 1.0) - clean
        optimizer.zero_grad()
        error.square().mean().log().backward()
        optimizer.step()
        schedule.step()
    prior.requires_grad_(False)


def inpaint(prior, truth, mask, y):
    """The last iterate, and the PSNR and the distance moved at each iteration."""
    plan = ts.ForwardBackward(A=prior, step=1.0, relaxation=1.0).bind(y, C=ts.LeastSquares(ts.Mask(mask), y))
    state, scores, moves = plan.start(y), [], []
    for _ in range(ITERATIONS):
        before, state = state, plan.advance(state)
        scores.append(psnr(state.point, truth))
        moves.append(float((state.point - before.point).double().norm()))
    return state.point, scores, moves


torch.manual_seed(0)
images = [photograph(name) for name in TRAINING]
clean = torch.stack([photograph(name)[:, 80 : 80 + SIZE, 170 : 170 + SIZE] for name in HELD_OUT])
noisy = clean + SIGMA * torch.randn_like(clean)
truth = clean[:1, :, : SIZE // 2, SIZE // 4 : 3 * SIZE // 4]
mask = (torch.rand_like(truth) < 0.5).float()
observed = mask * (truth + SIGMA * torch.randn_like(truth))

smoothed = [denoise_tv_chambolle(noisy[:, 0].numpy(), w, eps=2e-5, channel_axis=0) for w in (0.05, 0.06, 0.07, 0.08)]
best = max(psnr(torch.from_numpy(x)[:, None], clean) for x in smoothed)
print(f"noisy: {psnr(noisy, clean):.2f} dB; total variation, tuned on these images: {best:.2f} dB")

figure, axes = plt.subplots(1, 4, figsize=(14, 3.6), layout="constrained")
networks = {"constrained": ts.learned.FirmCNN(1), "unconstrained": FreeCNN()}
for (name, network), picture in zip(networks.items(), axes[2:], strict=True):
    prior = ts.learned.PlugAndPlay(network)
    untrained = psnr(prior.resolvent(noisy, 1.0).detach(), clean)
    train(prior, images)
    gain = ts.audit(prior, noisy[:1, :, :24, :24], iterations=SEARCH).findings["gain of 2J − Id"].found
    with torch.no_grad():
        x, scores, moves = inpaint(prior, truth, mask, observed)
    print(f"{name}: denoises to {psnr(prior.resolvent(noisy, 1.0), clean):.2f} dB ({untrained:.2f} untrained)")
    print(f"  largest gain of the reflector found: {gain:.3f}")
    end = f"{scores[-1]:.2f} dB" if x.isfinite().all() else "overflow"
    print(f"  inpainting: {np.nanmax(scores):.2f} dB at best; at the end {end}, last move {moves[-1]:.1e}")
    axes[0].semilogx(range(1, ITERATIONS + 1), scores, label=name)
    axes[1].loglog(range(1, ITERATIONS + 1), moves)
    picture.imshow(x.squeeze(), cmap="gray", vmin=0, vmax=1)
    picture.set(title=f"{name}: {end}", xticks=[], yticks=[])
axes[0].set(xlabel="iteration", title="PSNR of the inpainted image (dB)")
axes[1].set(xlabel="iteration", title="distance between iterates")
axes[0].legend()
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "with_and_without_constraints.png")
plt.close(figure)
