"""Notes, warnings and errors, one line each, on standard error."""

import sys


def say(kind: str, message: object) -> None:
    """Print ``message`` on one line, above any progress bar."""
    from tqdm import tqdm

    if isinstance(message, OSError) and message.filename and message.strerror:
        message = f"{message.filename}: {message.strerror}"
    text = " ".join(line.strip() for line in str(message).splitlines()) or type(message).__name__
    tqdm.write(f"torchsplit: {kind}: {text}", file=sys.stderr)
