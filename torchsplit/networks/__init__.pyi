from .equilibrium import Equilibrium as Equilibrium
from .loop import Progress as Progress
from .reports import ConvergenceWarning as ConvergenceWarning
from .solver import Solution as Solution
from .solver import solve as solve
from .unrolled import Unrolled as Unrolled
