from .certificate import certify as certify
from .equilibrium import Equilibrium as Equilibrium
from .loop import Progress as Progress
from .report import Certificate as Certificate
from .shortfall import ConvergenceWarning as ConvergenceWarning
from .solver import Solution as Solution
from .solver import solve as solve
from .unrolled import Unrolled as Unrolled
