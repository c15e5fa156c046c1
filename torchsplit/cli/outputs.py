"""Where each result goes, so that nothing is overwritten unasked."""

import os
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, count
from pathlib import Path

from ..imaging.io.formats import EXTENSIONS, NAMES, READ_ONLY
from ..imaging.io.formats import extension as extension_of
from .flags import UsageError


def plan(sources: Sequence[tuple[Path, Path]], out: str, extension: str | None) -> dict[Path, Path]:
    """The output of each input.

    Args:
        sources: Each input, with its place below an output folder.
        out: The ``-o`` option as typed.
        extension: The ``--format`` option.
    """
    target = Path(out)
    if not (target.is_dir() or out.endswith(("/", os.sep))):
        if extension_of(target) in EXTENSIONS:
            if len(sources) > 1:
                raise UsageError(f"{out} names one file, but there are {len(sources)} inputs; give a folder")
            if extension and EXTENSIONS[f".{extension}"] != EXTENSIONS[extension_of(target)]:
                raise UsageError(f"--format {extension} contradicts the name {out}")
            return {source: target for source, _ in sources}
        if target.suffix[1:].isalpha():
            raise UsageError(f"{out}: the extension must name a format ({NAMES}); for a folder, end it with /")
    wanted = {source: target / _with_format(place, extension) for source, place in sources}
    natural, taken, outputs = {_key(path) for path in wanted.values()}, set(), {}
    for source, path in wanted.items():
        candidates = (other for other in numbered(path) if other == path or _key(other) not in natural)
        outputs[source] = next(other for other in candidates if _key(other) not in taken)
        taken.add(_key(outputs[source]))
    return outputs


def plan_maps(sources: Sequence[tuple[Path, Path]], out: str, results: dict[Path, Path]) -> dict[Path, Path]:
    """The file for each input's error bars. In a folder it has the result's format if that holds floats, or is TIFF."""

    def named(source: Path, place: Path) -> Path:
        own = extension_of(results[source])
        return _with_format(place, own[1:] if EXTENSIONS[own] in ("Npy", "Nifti") else "tif")

    maps = plan([(source, named(source, place)) for source, place in sources], out, None)
    taken = {_key(path) for path in (*results, *results.values())}
    if clash := next((path for path in maps.values() if _key(path) in taken), None):
        raise UsageError(f"{clash} is an input or a result; --uncertainty needs a place of its own")
    return maps


def numbered(path: Path) -> Iterator[Path]:
    """``a.png``, ``a-2.png``, ``a-3.png`` and so on."""
    end = len(path.name) - len(extension_of(path))
    return chain([path], (path.with_name(f"{path.name[:end]}-{n}{path.name[end:]}") for n in count(2)))


def _with_format(path: Path, extension: str | None) -> Path:
    if extension_of(path) not in EXTENSIONS:
        path = path.with_suffix("") if extension_of(path) in READ_ONLY else path
        return path.with_name(f"{path.name}.{extension or 'tif'}")
    return path.with_name(f"{path.name[: -len(extension_of(path))]}.{extension}") if extension else path


def _key(path: Path) -> str:
    """Equal for names that some file system takes as the same."""
    return unicodedata.normalize("NFC", os.path.realpath(path)).casefold()


def identities(paths: Iterable[Path | None]) -> set[tuple[int, int]]:
    """What tells existing files apart, by whatever name or link they are reached."""
    stats = (path.stat() for path in paths if path is not None and os.path.exists(path))
    return {(stat.st_dev, stat.st_ino) for stat in stats}


def require_free(source: Path, output: Path, inputs: set[tuple[int, int]], overwrite: bool) -> None:
    """Refuse, before any work, an output that would destroy something or cannot be written."""
    existing = identities([output])
    in_place = bool(existing & identities([source]))
    if existing & inputs and not in_place:
        raise FileExistsError(f"{source}: its output {output} is another input; choose another place")
    if output.is_dir():
        raise IsADirectoryError(f"{source}: its output {output} is a folder")
    if os.path.lexists(output) and not overwrite:
        what = "is the input itself" if in_place else "exists already"
        raise FileExistsError(f"{source}: its output {output} {what}; give --overwrite to replace it")
    folder = next(parent for parent in output.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise PermissionError(f"{source}: cannot write {output}, since {folder} is not a writable folder")
