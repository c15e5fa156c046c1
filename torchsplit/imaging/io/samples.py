"""The photographs that come inside the scikit-image package, so that nothing is downloaded."""

from importlib.util import find_spec
from pathlib import Path

# Many functions of skimage.data fetch their file on first use. These files are in the wheel.
SAMPLES = (
    "astronaut.png",
    "brick.png",
    "camera.png",
    "chelsea.png",
    "coffee.png",
    "coins.png",
    "grass.png",
    "gravel.png",
    "ihc.png",
    "moon.png",
    "motorcycle_left.png",
    "rocket.jpg",
)


def sample_paths() -> dict[str, Path]:
    """The bundled photographs by name, such as ``"camera"`` or ``"astronaut"``. Open one with `read_image`."""
    spec = find_spec("skimage")
    if spec is None or spec.origin is None:
        raise FileNotFoundError("The sample photographs come with scikit-image, which is not installed.")
    folder = Path(spec.origin).parent / "data"
    return {Path(name).stem: folder / name for name in SAMPLES if (folder / name).is_file()}
