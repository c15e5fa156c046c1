"""Entry points for `torch.hub.load`. The weights are in the repository, so nothing else is downloaded."""

import torchsplit as _ts

dependencies = ["torch", "safetensors", "lazy_loader"]


def fast_gray(device="cpu"):
    """The unrolled restorer of gray images."""
    return _ts.load("fast-gray", device=device)


def fast_color(device="cpu"):
    """The unrolled restorer of colour images."""
    return _ts.load("fast-color", device=device)


def firm_gray(device="cpu"):
    """The equilibrium restorer of gray images that, as a denoiser, is firmly nonexpansive."""
    return _ts.load("firm-gray", device=device)


def stable_gray(device="cpu"):
    """The equilibrium restorer of gray images that, as a denoiser, has a gain of at most 2."""
    return _ts.load("stable-gray", device=device)


def stable_color(device="cpu"):
    """The equilibrium restorer of colour images that, as a denoiser, has a gain of at most 2."""
    return _ts.load("stable-color", device=device)


def prox_gray(device="cpu"):
    """The restorer of gray images on a prox that is one pass of a firmly nonexpansive network."""
    return _ts.load("prox-gray", device=device)


def adaptive_gray(device="cpu"):
    """The guided equilibrium restorer of gray images."""
    return _ts.load("adaptive-gray", device=device)


def adaptive_color(device="cpu"):
    """The guided equilibrium restorer of colour images."""
    return _ts.load("adaptive-color", device=device)


def mri(device="cpu"):
    """The restorer of MRI, trained through its operators."""
    return _ts.load("mri", device=device)


def ct(device="cpu"):
    """The restorer of CT, trained through its operators."""
    return _ts.load("ct", device=device)
