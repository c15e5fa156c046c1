"""Batches of programs on the chosen device and on the CPU. quadratic_programs.py and projection.py have the peers."""

from functools import partial

import torch
from torch import Tensor

import torchsplit as ts

from .timing import Bench, duration, require_agreement, table

BATCH, UNKNOWNS, ROWS = 200, 100, 50


def quadratic_program(z: Tensor, A: Tensor) -> Tensor:
    P = torch.eye(UNKNOWNS, device=z.device) + A.mT @ A
    return ts.solve_qp(P, -z, A, -0.1, 0.1).x


def projection(z: Tensor, A: Tensor) -> Tensor:
    return ts.Projection(ts.Box(-1.0, 1.0))(z, ts.AffineSet(A))


def with_gradient(layer, z: Tensor, A: Tensor) -> Tensor:
    z = z.clone().requires_grad_()
    return torch.autograd.grad(layer(z, A).square().sum(), z)[0].cpu()


def run(bench: Bench) -> str:
    z, A, rows = torch.randn(BATCH, UNKNOWNS), torch.randn(ROWS, UNKNOWNS) / 10, []
    for name, layer in {"`solve_qp`": quadratic_program, "`Projection`": projection}.items():
        works = {
            "device": partial(with_gradient, layer, z.to(bench.device), A.to(bench.device)),
            "cpu": partial(with_gradient, layer, z, A),
        }
        first, results = bench.first(works)
        require_agreement("The CPU's gradient", results["cpu"], results["device"], 1e-2)
        rows.append([name, *map(duration, (first["device"], *bench.race(works, 3).values()))])
    title = f"{BATCH} programs of {UNKNOWNS} unknowns and {ROWS} shared rows, forward and backward."
    return table(title, ["layer", "first call", f"on {bench.device}", "on the CPU"], rows)
