from .base import Inverse as Inverse
from .base import MonotoneOperator as MonotoneOperator
from .base import Zero as Zero
from .product import Product as Product
