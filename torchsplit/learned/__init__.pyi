from .ridge import GuidedRidge as GuidedRidge
from .ridge import Ridge as Ridge
