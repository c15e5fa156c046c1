"""Finding the user's own modules."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any


@contextmanager
def working_folder() -> Iterator[None]:
    """Let imports see the working folder, after the installed packages so that no file there can shadow one."""
    folder = os.getcwd()
    sys.path.append(folder)
    try:
        yield
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(folder)]


def import_named(path: str) -> Any:
    """The object at a dotted path such as ``nets.UNet``."""
    module, _, name = path.replace(":", ".").rpartition(".")
    try:
        with working_folder():
            return getattr(import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"{path} is no module.Name in the working folder or an installed package: {error}") from error
