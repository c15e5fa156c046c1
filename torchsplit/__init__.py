"""Monotone operator splitting methods as PyTorch layers that cannot be trained out of their convergence theorem."""

import lazy_loader

from . import relocated  # noqa: F401

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
