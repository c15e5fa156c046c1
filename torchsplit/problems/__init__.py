"""The paper's special cases, as functions that build one of the methods.

Each takes that method's ``step`` and ``relaxation`` as further keywords.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
