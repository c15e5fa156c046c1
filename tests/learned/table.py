"""Every learned operator, small enough for dense Jacobians, with the shape of one sample."""

import torch
from torch import nn

import torchsplit as ts
from torchsplit.learned import FirmCNN, FirmMLP, GroupSpline, MonotoneMLP, PlugAndPlay, Spline
from torchsplit.learned.reflections import Reflections


def mlp():
    return FirmMLP(3, width=5, depth=2)


def cnn(channels=1, **options):
    return FirmCNN(channels, **{"depth": 2, "kernel_size": 3, **options})


def filters():
    return ts.Convolution(nn.Parameter(torch.randn(2, 1, 3)))


LEARNED = {
    "spline": (lambda: Spline(2, pieces=8), (2, 3)),
    "group-spline": (lambda: GroupSpline(4, group_size=2, pieces=4), (4, 2)),
    "mlp": (mlp, (3,)),
    "cnn": (cnn, (1, 4, 5)),
    "cnn-1d": (lambda: cnn(ndim=1, depth=1), (1, 4)),
    "cnn-wide-circular": (lambda: cnn(2, ndim=1, width=9, boundary="circular"), (2, 5)),
    "cnn-3d": (lambda: cnn(ndim=3, depth=1), (1, 2, 3, 2)),
    "reflections": (lambda: Reflections(1, 3, 6, 3, 2).at(0.3), (1, 4, 5)),
    "monotone-mlp": (lambda: MonotoneMLP(3, width=4, strong_monotonicity=0.1), (3,)),
    "plug-and-play": (lambda: PlugAndPlay(mlp()), (3,)),
    "composition": (lambda: ts.ResolventComposition(Spline(2, pieces=4), filters()), (1, 6)),
    "cocomposition": (lambda: ts.ResolventCocomposition(mlp(), ts.Matrix(nn.Parameter(torch.randn(3, 4)))), (4,)),
    "average": (lambda: ts.ResolventAverage([mlp(), Spline(3, pieces=4)], nn.Parameter(torch.ones(2))), (3,)),
}


def shaken(module, size=0.5):
    with torch.no_grad():
        for parameter in module.parameters():
            parameter += size * torch.randn_like(parameter)
    return module
