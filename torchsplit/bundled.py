"""Where the checkpoints and configs that come with torchsplit are."""

from pathlib import Path


def bundled(folder: str, suffix: str) -> dict[str, Path]:
    """The bundled files of one kind, by name. A wheel has the folder inside the package, and a checkout beside it."""
    package = Path(__file__).resolve().parent
    root = package / folder if (package / folder).is_dir() else package.parent / folder
    return {path.stem: path for path in sorted(root.glob(f"*{suffix}"))}
