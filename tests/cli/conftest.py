from typing import NamedTuple

import pytest

from torchsplit.cli.main import main
from torchsplit.imaging import read_image, sample_paths, to_gray


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command line in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return lambda line, *more: Outcome(main([*line.split(), *more]), *capsys.readouterr())


@pytest.fixture(scope="session")
def color():
    return read_image(sample_paths()["astronaut"]).pixels[:, 80:128, 180:244]


@pytest.fixture(scope="session")
def gray(color):
    return to_gray(color)
