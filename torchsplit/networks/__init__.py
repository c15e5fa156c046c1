"""Ways to run an iteration: as a solver, an unrolled network or an equilibrium."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
