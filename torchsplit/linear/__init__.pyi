from .base import Identity as Identity
from .base import LinearOperator as LinearOperator
from .stack import Stack as Stack
