"""The restorers that a checkpoint may name."""

from .adaptive import AdaptiveRestorer
from .fast import FastRestorer
from .firm import FirmRestorer
from .restorer import Restorer

ARCHITECTURES: dict[str, type[Restorer]] = {
    "FastRestorer": FastRestorer,
    "FirmRestorer": FirmRestorer,
    "AdaptiveRestorer": AdaptiveRestorer,
}
