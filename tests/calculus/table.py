"""Each construction applied to linear operators, beside the dense matrix that its definition gives."""

import torch
from torch.linalg import inv

import torchsplit as ts

N = 4
_random = torch.Generator().manual_seed(0)


def _normal(*shape):
    return torch.randn(*shape, generator=_random, dtype=torch.float64)


def _monotone(n):
    R, K = _normal(n, n) / n, _normal(n, n) / 4
    return R @ R.T + K - K.T + 0.5 * torch.eye(n)


EYE = torch.eye(N, dtype=torch.float64)
M, P, SMALL, LARGE = _monotone(N), _monotone(N), _monotone(3), _monotone(6)
WIDE, TALL = _normal(3, N), _normal(6, N)
WIDE, TALL = 0.9 * WIDE / torch.linalg.matrix_norm(WIDE, 2), 0.9 * TALL / torch.linalg.matrix_norm(TALL, 2)
TURN = P - P.T
MEAN = torch.full((N, N), 1 / N, dtype=torch.float64)


def resolvent(matrix, gamma=1.0):
    return inv(torch.eye(len(matrix)) + gamma * matrix)


def operator_of(J):
    return inv(J) - EYE


class Constant(ts.ConvexSet):
    """The subspace of constant vectors."""

    def project(self, x):
        return x.mean(1, keepdim=True).expand_as(x)


def _times(matrix):
    return lambda x: x @ matrix.to(x).T


LINEAR = {
    "yosida": (lambda: ts.Yosida(ts.Affine(M), 0.7), inv(inv(M) + 0.7 * EYE)),
    "composite": (lambda: ts.Composite(ts.Affine(SMALL), ts.Matrix(2 * WIDE)), 4 * WIDE.T @ SMALL @ WIDE),
    "composite-skew": (lambda: ts.Composite(ts.Affine(TURN), ts.Identity()), TURN),
    "parallel-sum": (lambda: ts.ParallelSum(ts.Affine(M), ts.Affine(P)), inv(inv(M) + inv(P))),
    "parallel-sum-swapped": (lambda: ts.ParallelSum(ts.Affine(M), ts.Affine(TURN)), inv(inv(M) + inv(TURN))),
    "parallel-composition": (
        lambda: ts.ParallelComposition(ts.Affine(LARGE), ts.Matrix(TALL.T)),
        inv(TALL.T @ inv(LARGE) @ TALL),
    ),
    "firm-map": (lambda: ts.FirmMap(_times(resolvent(M, 0.8)), step=0.8), M),
    "averaged-map": (lambda: ts.FirmMap(_times(2 * resolvent(M) - EYE), averaged=1.0), M),
    "composition": (
        lambda: ts.ResolventComposition(ts.Affine(LARGE), ts.Matrix(TALL)),
        operator_of(TALL.T @ resolvent(LARGE) @ TALL),
    ),
    "cocomposition": (
        lambda: ts.ResolventCocomposition(ts.Affine(LARGE), ts.Matrix(TALL)),
        inv(operator_of(TALL.T @ resolvent(inv(LARGE)) @ TALL)),
    ),
    "composition-of-a-large-map": (
        lambda: ts.ResolventComposition(ts.Affine(LARGE), ts.Matrix(5 * TALL)),
        operator_of(TALL.T @ resolvent(LARGE) @ TALL / 0.81),
    ),
    "average": (
        lambda: ts.ResolventAverage([ts.Affine(M), ts.Affine(TURN)], [3, 1]),
        operator_of(0.75 * resolvent(M) + 0.25 * resolvent(TURN)),
    ),
    "partial-inverse": (
        lambda: ts.PartialInverseOperator(ts.Affine(M), Constant()),
        (MEAN @ M + EYE - MEAN) @ inv(MEAN + (EYE - MEAN) @ M),
    ),
}


def _learn(*values):
    return torch.nn.Parameter(torch.tensor(values if len(values) > 1 else values[0], dtype=torch.float64))


def _map(matrix):
    return ts.Matrix(torch.nn.Parameter(matrix.clone()))


def _huber():
    return ts.Yosida(ts.L1(_learn(0.5)), _learn(0.8))


NONLINEAR = {
    "shifted": lambda: ts.Shifted(_huber(), center=_learn(1.0, 0.0, -1.0, 0.5), offset=0.3),
    "yosida": _huber,
    "yosida-of-an-inner-iteration": lambda: ts.Yosida(ts.FirmMap(torch.tanh), 0.9),
    "composite": lambda: ts.Composite(_huber(), _map(TALL)),
    "parallel-sum": lambda: ts.ParallelSum(ts.L1(_learn(0.9)), ts.ElasticNet(0.2, _learn(1.5))),
    "parallel-composition": lambda: ts.ParallelComposition(ts.ElasticNet(0.2, _learn(1.5)), _map(TALL.T)),
    "firm-map": lambda: ts.FirmMap(torch.tanh),
    "inverse": lambda: ts.FirmMap(torch.tanh, step=2.0).inverse(),
    "composition": lambda: ts.ResolventComposition(ts.ElasticNet(0.2, 0.5), _map(3 * TALL)),
    "cocomposition": lambda: ts.ResolventCocomposition(_huber(), _map(WIDE)),
    "average": lambda: ts.ResolventAverage([_huber(), ts.ElasticNet(0.2, 0.5), ts.Box(-1, 1)], _learn(1.0, 2.0, 3.0)),
    "partial-inverse": lambda: ts.PartialInverseOperator(ts.L1(_learn(0.3)), Constant()),
}
