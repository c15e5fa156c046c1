from .admm_net import ADMMNet as ADMMNet
from .learned_primal_dual import LearnedPrimalDual as LearnedPrimalDual
from .lista import LISTA as LISTA
from .modl import MoDL as MoDL
from .mol import MOL as MOL
from .mondeq import MonDEQ as MonDEQ
from .varnet import VarNet as VarNet
