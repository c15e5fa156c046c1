from .restorer import Restorer as Restorer
