"""LightningCLI's parser, with errors of one line."""

import inspect
import re
from typing import Any, NoReturn, get_args

from lightning.pytorch.cli import LightningArgumentParser


class Parser(LightningArgumentParser):
    """Raises `ValueError` where its base would print the whole usage and exit."""

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(f"{shorten(message)} (see torchsplit fit --help)") from ex


def shorten(message: str) -> str:
    """The parser's message without its account of how an optional value is also not None."""
    message = re.sub(r"Does not validate against any of the Union subtypes|Subtypes: .*|Errors:", "", message)
    message = re.sub(r"- Expected a <class 'NoneType'>|Given value( type)?: .*|Parser key \"config\":", "", message)
    message = re.sub(r"<class '([\w.]+)'>", r"\1", " ".join(message.split()))
    return message.replace(": - ", ": ").removeprefix("- ").replace("Parser key", "Setting")


def require_values(settings: Any, section: str, kind: type) -> None:
    """Refuse a key that was left empty, which the parser lets through as None whatever its type."""
    if settings is None:
        raise ValueError(f"The section {section} is empty. Fill it in or leave it out.")
    for name, parameter in inspect.signature(kind).parameters.items():
        optional = parameter.default is None or type(None) in get_args(parameter.annotation)
        if name in settings and settings[name] is None and not optional:
            raise ValueError(f"The setting {section}.{name} is empty. Give it a value or leave it out.")
