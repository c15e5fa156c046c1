"""Errors that say which block they came from."""

from types import TracebackType


class BlockError(RuntimeError):
    """An operator raised an exception on a worker. The worker's traceback is the cause, or a note.

    Attributes:
        block: the name of the block, such as ``"B[3]"``.
    """

    block = ""


class naming:
    """A context that notes a block's name on an exception that passes through it, and keeps its type."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        if error is not None:
            error.add_note(f"Raised in block {self.name}.")
