"""`Projection` on the constraints of the DC3 benchmark, forward and backward, beside `solve_qp` and cvxpylayers.

python benchmarks/projection.py     # the peer needs: pip install cvxpylayers moreau

There are 100 unknowns, 50 equations whose right-hand sides are the data, and 50 inequalities (Donti, Rolnick and
Kolter, ICLR 2021). The batch is 200, in double precision, on one thread. Errors are against a dense solve of the
optimality conditions.
"""

import argparse
import os
import time

import torch

import torchsplit as ts

UNKNOWNS, ROWS, BATCH = 100, 50, 200


def peer(A, G, h):
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    x, z, b = cp.Variable(UNKNOWNS), cp.Parameter(UNKNOWNS), cp.Parameter(ROWS)
    # This form of the distance adds no variables, and is the peer's fastest.
    cost = cp.Minimize(cp.sum_squares(x) / 2 - z @ x)
    problem = cp.Problem(cost, [A.numpy() @ x == b, G.numpy() @ x <= h.numpy()])
    layer = CvxpyLayer(problem, parameters=[z, b], variables=[x], solver="MOREAU")
    return lambda z, b: layer(z, b)[0]


def program(A, G, h):
    def project(z, b):
        low, high = torch.cat([b, torch.full_like(b, -torch.inf)], 1), torch.cat([b, h.expand_as(b)], 1)
        return ts.solve_qp(torch.eye(UNKNOWNS), -z, torch.cat([A, G]), low, high).x

    return project


def layer(A, G, h, **options):
    projection = ts.Projection((ts.Box(high=h), ts.Matrix(G)), **options)
    return lambda z, b: projection(z, ts.AffineSet(A, b))


def exact(A, G, h, z, b, weights):
    """The projection and its gradient in ``z``, from a guess of the binding rows that is then checked."""
    guess = layer(A, G, h, tol=1e-10)(z, b)
    answers, gradients = [], []
    for point, data, weight, binding in zip(z, b, weights, guess @ G.T > h - 1e-8, strict=True):
        M = torch.cat([A, G[binding]])
        right = torch.stack([M @ point - torch.cat([data, h[binding]]), M @ weight], 1)
        multipliers, other = torch.linalg.solve(M @ M.T, right).T
        answers.append(point - multipliers @ M)
        gradients.append(weight - other @ M)
        assert (multipliers[ROWS:] >= 0).all() and (G @ answers[-1] <= h + 1e-10).all()
    return torch.stack(answers), torch.stack(gradients)


def main(repeats):
    A, G = torch.randn(2, ROWS, UNKNOWNS)
    h, b = (G @ torch.linalg.pinv(A)).abs().sum(1), 2 * torch.rand(BATCH, ROWS) - 1
    z, weights = torch.randn(2, BATCH, UNKNOWNS)
    answer, gradient = exact(A, G, h, z, b, weights)
    makers = {
        "Projection": layer,
        "Projection, tol=1e-12": lambda *data: layer(*data, tol=1e-12),
        "Projection, depth=50": lambda *data: layer(*data, depth=50, tol=torch.inf),
        "solve_qp": program,
        "cvxpylayers with Moreau": peer,
    }
    for name, make in makers.items():
        try:
            project, times = make(A, G, h), []
        except ImportError as error:
            print(f"{name}: skipped ({error})")
            continue
        for _ in range(1 + repeats):
            inputs, start = [t.clone().requires_grad_() for t in (z, b)], time.process_time()
            x = project(*inputs)
            (weights * x).sum().backward()
            times.append(1000 * (time.process_time() - start))
        x = x.detach()
        violation = torch.cat([(x @ A.T - b).abs(), x @ G.T - h], 1).max()
        print(
            f"{name}: {min(times[1:]):.0f} ms, first call {times[0]:.0f} ms; violation {violation:.0e}, error "
            f"{(x - answer).abs().max():.0e}, error of the gradient {(inputs[0].grad - gradient).abs().max():.0e}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--repeats", type=int, default=5)
    os.environ["RAYON_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    main(parser.parse_args().repeats)
