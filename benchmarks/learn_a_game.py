"""Learn the operator of a game from observed equilibria.

Four firms each choose an output in [0, 1]. Their marginal costs are cubic, and each affects its neighbours in a way
that is not returned, so the game has no potential. Only prices and noisy equilibria are observed. A monotone network is
fitted through `Equilibrium`, once with its skew part and once without.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torchsplit as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"))
parser.add_argument("--quick", action="store_true", help="a few steps")
args = parser.parse_args()

STEPS = 2 if args.quick else 120
NOISE = 0.01
NEXT = torch.eye(4).roll(1, 1)
SKEW = 0.6 * (NEXT - NEXT.T)
MATRIX = 0.6 * torch.eye(4) + 0.1 + SKEW


def marginal_cost(x):
    return x @ MATRIX.T + x.clamp(0, 1) ** 3 / 3


market = ts.Equilibrium(ts.Tseng(A=ts.Box(0, 1)), tol=1e-3, max_iter=2000)


def equilibria(operator, prices):
    """The solutions of ``0 ∈ N x + operator(x) − prices``, with ``N`` the normal cone of the box."""
    return market(torch.full_like(prices, 0.5), Q=ts.Shifted(operator, offset=-prices))


def fit(skew):
    torch.manual_seed(0)
    model = ts.learned.MonotoneMLP(4, width=8, strong_monotonicity=0.2)
    if not skew:
        model.skew.requires_grad_(False).zero_()
    optimizer = torch.optim.Adam(model.parameters(), 5e-2, betas=(0.8, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    losses = []
    for _ in range(STEPS):
        loss = (equilibria(model, prices) - observed).square().mean()
        optimizer.zero_grad()
        loss.log().backward()
        optimizer.step()
        schedule.step()
        losses.append(loss.item() ** 0.5)
    return model.requires_grad_(False), losses


torch.manual_seed(0)
game = ts.CustomForward(marginal_cost, lipschitz=float(torch.linalg.matrix_norm(MATRIX, 2)) + 1)
prices, new_prices = 1.4 * torch.rand(2, 200, 4)
with torch.no_grad():
    observed, truth = equilibria(game, prices) + NOISE * torch.randn_like(prices), equilibria(game, new_prices)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
for name, skew in [("without a skew part", False), ("with a skew part", True)]:
    model, losses = fit(skew)
    predicted = equilibria(model, new_prices).detach()
    print(f"{name}: error of the equilibria at new prices {(predicted - truth).square().mean().sqrt():.4f} (RMS)")
    left.semilogy(losses, label=name)
    right.plot(truth.flatten(), predicted.flatten(), ".", markersize=3)
print(f"relative error of the learned skew part: {(model.skew - model.skew.T - SKEW).norm() / SKEW.norm():.3f}")

left.axhline(NOISE, color="gray", linestyle=":", label="noise")
left.set(xlabel="training step", ylabel="RMS error", title="fit to the observed equilibria")
left.legend()
right.set(xlabel="true output", ylabel="predicted output", title="equilibria at new prices")
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "learn_a_game.png")
plt.close(figure)
