"""Training configs: finding one, and reading it however an editor saved it."""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from ..bundled import bundled

FORMAT = 1
SPACES = "\u00a0\u1680\u2000-\u200a\u202f\u205f\u3000"
INVISIBLE = "\u00ad\u200b\u200e\u200f\u2060\ufeff"


class Loader(yaml.SafeLoader):
    """Refuses a repeated key, of which PyYAML would silently keep the last. No number is octal or in base 60."""

    def construct_whole(self, node: yaml.ScalarNode) -> int | str:
        if ":" in node.value:
            return node.value
        return (
            int(node.value.replace("_", ""))
            if re.fullmatch(r"[-+]?[\d_]+", node.value)
            else self.construct_yaml_int(node)
        )

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        names = [key.value for key, _ in node.value]
        for n, (key, _) in enumerate(node.value):
            if key.value in names[:n]:
                raise yaml.MarkedYAMLError(problem=f"the key {key.value} appears twice", problem_mark=key.start_mark)
        return node


Loader.add_constructor("tag:yaml.org,2002:int", Loader.construct_whole)
Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)


def find_config(source: str) -> Path:
    """A file, or else the bundled config that ``NAME``, ``NAME.yaml`` or ``configs/NAME.yaml`` means."""
    path = Path(source).expanduser()
    if path.is_file():
        return path
    configs = bundled("configs", ".yaml")
    name = path.name.removesuffix(".yaml")
    if name in configs and path.parent in (Path(), Path("configs")):
        return configs[name]
    raise FileNotFoundError(f"{source}: no such config file. The bundled configs are: {', '.join(configs)}.")


def read_config(path: Path) -> dict[str, Any]:
    """The settings in a YAML file of a format that this version reads."""
    try:
        data = path.read_bytes()
        text = data.decode("utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8")
        settings = yaml.load(_plain_spaces(text), Loader)
    except (UnicodeDecodeError, yaml.reader.ReaderError) as error:
        position = error.start if isinstance(error, UnicodeDecodeError) else error.position
        raise ValueError(f"{path} is not UTF-8 text (at byte {position}). Save it as UTF-8.") from error
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = " Indent with spaces, not tabs." * ("'\\t'" in str(error.problem))
        raise ValueError(f"{path}{line}: not valid YAML: {error.problem}.{hint}") from error
    if not isinstance(settings, dict):
        raise ValueError(f"{path} is not a config: it should have the keys model, data and trainer.")
    found = settings.pop("format", FORMAT)
    if type(found) is not int or found < 1:
        raise ValueError(f"{path}: format must be a whole number such as {FORMAT}, not {found!r}.")
    if found > FORMAT:
        raise ValueError(
            f"{path} has the newer config format {found}; this version reads up to {FORMAT}. Upgrade torchsplit."
        )
    return settings


def _plain_spaces(text: str) -> str:
    """Text from a web page or a word processor, with YAML's own spaces. Quotes and the middle of a name keep theirs."""
    kept = rf""""[^"\n]*"|'[^'\n]*'|(?<=\w)[{SPACES}]+(?=\w)"""
    return re.sub(rf"({kept})|([{SPACES}])|[{INVISIBLE}]", lambda found: found[1] or " " * bool(found[2]), text)
