"""Training configs: finding one, and reading it however an editor saved it."""

from pathlib import Path
from typing import Any

import yaml

from ..bundled import bundled

FORMAT = 1


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, of which PyYAML would silently keep the last."""

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        names = [key.value for key, _ in node.value]
        for n, (key, _) in enumerate(node.value):
            if key.value in names[:n]:
                raise yaml.MarkedYAMLError(problem=f"the key {key.value} appears twice", problem_mark=key.start_mark)
        return node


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
        # Given bytes, PyYAML follows a byte-order mark, for UTF-8 and UTF-16.
        settings = yaml.load(path.read_bytes(), _Loader)
    except yaml.reader.ReaderError as error:
        raise ValueError(f"{path} is not UTF-8 text (at byte {error.position}). Save it as UTF-8.") from error
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ValueError(f"{path}{line}: not valid YAML: {error.problem}.") from error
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
