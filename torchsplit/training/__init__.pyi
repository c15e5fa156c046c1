from .checkpoints import Checkpoints as Checkpoints
from .command import fit as fit
from .data import ImageData as ImageData
from .margins import CertificateMargins as CertificateMargins
from .module import ExtraTask as ExtraTask
from .module import RestorationModule as RestorationModule
from .muon import Muon as Muon
from .pictures import ValidationPictures as ValidationPictures
