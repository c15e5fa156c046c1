"""The lists that describe a problem's terms."""

from typing import Any

from ..iterations.core.roles import is_list
from ..linear.base import Identity
from ..operators.requirements import linear


def listed(values: Any, name: str) -> list[Any]:
    """A non-empty list, of which a single value is a case."""
    result = list(values) if is_list(values) else [values]
    if not result:
        raise ValueError(f"{name} is an empty list.")
    return result


def one_each(values: Any, count: int, name: str) -> list[Any]:
    """A list of ``count`` values. A single value serves every term."""
    if not is_list(values):
        return [values] * count
    if len(values) != count:
        raise ValueError(
            f"There are {count} terms, so {name} must be one value or a list of {count}, not {len(values)}."
        )
    return list(values)


def maps(L: Any, count: int, owner: str) -> list[Any]:
    """A linear map for each term, with the identity for ``None``."""
    return [Identity() if part is None else linear(part, owner) for part in one_each(L, count, "L")]
