from .files import find_images as find_images
from .files import read_image as read_image
from .files import read_pages as read_pages
from .files import write_image as write_image
from .picture import Picture as Picture
from .picture import to_gray as to_gray
from .restorer import Restorer as Restorer
from .samples import sample_paths as sample_paths
