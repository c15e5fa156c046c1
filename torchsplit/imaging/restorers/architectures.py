"""The restorers that a checkpoint may name."""

from .adaptive import AdaptiveRestorer
from .base import Restorer
from .fast import FastRestorer
from .firm import FirmRestorer

ARCHITECTURES: dict[str, type[Restorer]] = {
    "FastRestorer": FastRestorer,
    "FirmRestorer": FirmRestorer,
    "AdaptiveRestorer": AdaptiveRestorer,
}
