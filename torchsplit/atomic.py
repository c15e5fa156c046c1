"""Files that appear whole or not at all."""

import errno
import os
import re
import secrets
import shutil
import socket
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
PARTIAL = re.compile(r"\.partial-(?:([0-9a-f]{8})-(\d{1,9})-)?[0-9a-f]+(\.\w+)?")
"""A temporary file's name, with the machine and the process that write it."""
ABANDONED_SECONDS = 24 * 3600
_crowded: set[Path] = set()
"""Folders with so many files that one search of each is enough."""


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a temporary path to write to, and move it to ``path`` if the block succeeds.

    The temporary file is hidden, lies in the same folder and has the same extension, so writers that go by the
    extension work. Missing folders are made. If the block fails, whatever was at ``path`` stays as it was, and an
    `OSError` names it. What a killed process left in the folder is removed.
    """
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    if target.parent not in _crowded:
        remove_partial_files(target.parent)
    temporary = target.with_name(f".partial-{_machine()}-{os.getpid()}-{secrets.token_hex(6)}{target.suffix}")
    try:
        temporary.touch()
        mode = temporary.stat().st_mode  # That of the umask. Some writers replace the file by a private one.
        yield temporary
        # Without this, a power cut can leave the new name pointing at an empty file.
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        else:
            temporary.chmod(mode)
        temporary.replace(target)
    except OSError as error:
        if error.errno in NO_ROOM or (error.errno and str(error.filename or temporary) == str(temporary)):
            raise OSError(error.errno, error.strerror, str(target)) from error
        if type(error) is OSError and not error.errno and target.name not in str(error):
            raise OSError(f"{target} could not be written: {error}") from error  # As NumPy reports a full disk.
        raise
    finally:
        with suppress(OSError):
            temporary.unlink()


def remove_partial_files(folder: Path, suffixes: tuple[str, ...] = ()) -> None:
    """Remove the temporary files whose writer has gone, and those with these suffixes, which the caller owns."""
    names = []
    with suppress(OSError):
        names = os.listdir(folder)
    if len(names) > 1000:
        _crowded.add(folder)
    for found in filter(None, map(PARTIAL.fullmatch, names)):
        path, (machine, process, suffix) = folder / found[0], found.groups()
        with suppress(OSError):
            old = time.time() - path.stat().st_mtime > ABANDONED_SECONDS
            if old or suffix in suffixes or (machine == _machine() and _has_ended(int(process))):
                path.unlink()


def _machine() -> str:
    """What shares this process's numbering of processes. Containers may share a host's name and not that."""
    space = os.readlink("/proc/self/ns/pid") if os.path.islink("/proc/self/ns/pid") else ""
    return f"{zlib.crc32(os.fsencode(socket.gethostname() + space)):08x}"


def _has_ended(process: int) -> bool:
    try:
        if os.name == "posix":  # Elsewhere, this call would end the process.
            os.kill(process, 0)
    except ProcessLookupError:
        return True
    return False
