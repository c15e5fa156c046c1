from .firm_cnn import FirmCNN as FirmCNN
from .firm_mlp import FirmMLP as FirmMLP
from .monotone_mlp import MonotoneMLP as MonotoneMLP
from .plug_and_play import PlugAndPlay as PlugAndPlay
from .ridge import GuidedRidge as GuidedRidge
from .ridge import Ridge as Ridge
from .spline import GroupSpline as GroupSpline
from .spline import Spline as Spline
