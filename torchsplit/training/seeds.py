"""Random numbers that depend on where training stands, so that a resumed run draws what an unbroken one would."""

import hashlib


def mix(*keys: str | int) -> int:
    """A seed that is unrelated to the seed of any other keys."""
    return int.from_bytes(hashlib.blake2b(repr(keys).encode(), digest_size=7).digest())
