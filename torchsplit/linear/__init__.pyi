from .base import Identity as Identity
from .base import LinearOperator as LinearOperator
from .blur import Blur as Blur
from .convolution import Convolution as Convolution
from .gradient import Gradient as Gradient
from .mask import Mask as Mask
from .matrix import Matrix as Matrix
from .stack import Stack as Stack
