"""LightningCLI's parser, with errors of one line."""

import inspect
import re
from typing import Any, NoReturn, get_args

import yaml
from jsonargparse import get_loader, set_dumper, set_loader
from lightning.pytorch.cli import LightningArgumentParser

from .config import Loader

MODE = "torchsplit"
"""The parser's name for reading an option's value as a config's values are read."""


class _OptionLoader(Loader):
    """Also takes ``1e-3`` for a number, as the parser's own loader does."""


def _load(text: str) -> Any:
    # Only numbers are read differently.
    return yaml.load(text, _OptionLoader) if re.search(r"(?<![\w.])0\d|\d:\d", text) else get_loader("yaml")(text)


_OptionLoader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), None
)
set_loader(MODE, _load, (yaml.YAMLError,))
set_dumper(MODE, lambda settings: yaml.safe_dump(settings, sort_keys=False, allow_unicode=True))


class Parser(LightningArgumentParser):
    """Raises `ValueError` where its base would print the whole usage and exit."""

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        hint = " (see torchsplit fit --help)"  # An inner parser may have added it already.
        message = shorten(message.replace(hint, ""))
        if re.search(r"PathLike object, not (int|float|bool)$", message):
            message += ". Put a name that looks like a number, or like yes or no, in quotes"
        raise ValueError(message + hint) from ex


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
