"""A minimax game between two teams, solved with only some of the players moving at a time (Example 10.2).

Three patrols each divide their time among the border crossings of their own district. Two smugglers each divide their
cargo among the crossings that they can reach. The patrols minimise the value that gets through, and the smugglers
maximise it. The duality gap, what the two teams together could gain by changing plans, is zero at an equilibrium.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torchsplit as ts

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs/examples"))
parser.add_argument("--quick", action="store_true", help="a loose tolerance")
args = parser.parse_args()

VALUE = torch.tensor([1.0, 0.7, 1.3, 0.9, 1.5, 0.6, 1.1, 1.4, 0.8, 1.2], dtype=torch.float64)
CROSSINGS = torch.eye(len(VALUE), dtype=torch.float64)
PATROLS = [CROSSINGS[0:3], CROSSINGS[3:7], CROSSINGS[7:10]]
SMUGGLERS = [CROSSINGS[0:6], CROSSINGS[4:10]]
CATCH = 0.9
TOL = 3e-2 if args.quick else 1e-4


def spread(strategies, team):
    """A team's effort at each crossing."""
    return sum(strategy @ reach for strategy, reach in zip(strategies, team, strict=True))


def smuggled(u, v):
    return (VALUE * spread(v, SMUGGLERS) * (1 - CATCH * spread(u, PATROLS))).sum(1)


def gap(x):
    """Each team's payoff is linear, so its best reply puts every player on one crossing."""
    u, v = (ts.Simplex().resolvent(t, 1.0) for t in x[:3]), (ts.Simplex().resolvent(t, 1.0) for t in x[3:])
    open_value, cargo = VALUE * (1 - CATCH * spread(u, PATROLS)), VALUE * spread(v, SMUGGLERS)
    most = sum((open_value @ reach.T).max() for reach in SMUGGLERS)
    least = cargo.sum() - CATCH * sum((cargo @ reach.T).max() for reach in PATROLS)
    return float(most - least)


lipschitz = CATCH * float(torch.linalg.matrix_norm(torch.cat(PATROLS) * VALUE @ torch.cat(SMUGGLERS).T, 2))
x0 = [torch.full((1, len(reach)), 1 / len(reach), dtype=torch.float64) for reach in PATROLS + SMUGGLERS]
schedules = {
    "all five at once": "all",
    "two in turn": ts.CyclicSchedule(2),
    "two, greedily": ts.GreedySchedule(2),
    "two at random, up to 3 iterations late": ts.DelayedSchedule(ts.RandomSchedule(2), 3),
}

figure, (curves, plans) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for name, schedule in schedules.items():
    game = ts.minimax(smuggled, [ts.Simplex()] * 3, [ts.Simplex()] * 2, lipschitz=lipschitz, schedule=schedule)
    checks = []
    solution = ts.solve(game, x0, tol=TOL, max_iter=20000, accelerate=False, callback=checks.append)
    plan = game.bind(x0)
    gaps = [gap(plan.read(plan.resume(check.state))) for check in checks]
    curves.semilogy([check.iterations for check in checks], gaps, label=name)
    value = smuggled(solution.x[:3], solution.x[3:]).item()
    print(f"{name}: value {value:.5f}, gap {gap(solution.x):.1e}, {solution.iterations.item()} iterations")

curves.set(xlabel="iteration", ylabel="duality gap", title="Every schedule reaches an equilibrium")
curves.legend()
sites = torch.arange(1, len(VALUE) + 1)
plans.bar(sites - 0.2, spread(solution.x[:3], PATROLS)[0], 0.4, label="patrol time")
plans.bar(sites + 0.2, spread(solution.x[3:], SMUGGLERS)[0], 0.4, label="cargo")
plans.set_xticks(sites, [f"{value:.1f}" for value in VALUE])
plans.set(xlabel="crossing, labelled by the value of cargo there", title="The equilibrium")
plans.legend()
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "minimax_game.png")
plt.close(figure)
