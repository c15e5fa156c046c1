import json
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

from torchsplit.imaging import available_models, write_image


def modules_after(*commands):
    """The modules that a new interpreter has loaded once it has run these commands."""
    runs = "".join(f"assert main({command.split()}) == 0\n" for command in commands)
    code = f"import sys\nfrom torchsplit.cli.main import main\n{runs}print(*sys.modules)"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    return set(result.stdout.splitlines()[-1].split())


def test_help_needs_no_torch():
    assert "torch" not in modules_after("--help", *(f"{c} --help" for c in ("demo", "restore", "evaluate", "models")))


def test_restoring_loads_nothing_heavy(cli, gray):
    write_image("a.png", gray)
    heavy = {"lightning", "torchvision", "scipy", "skimage", "matplotlib", "torch._dynamo", "sympy"}
    assert not heavy & modules_after("restore a.png -o b.png")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("polish", "invalid choice"),
        ("restore a.png", "-o"),
        ("restore a.png -o b --sigma -1", "at least 0"),
        ("restore a.png -o b --sigma nan", "at least 0"),
        ("restore a.png -o b --sigma 6425", "such as 25 "),
        ("restore a.png -o b --strength 0", "above 0"),
        ("restore a.png -o b --task deblur", "needs --kernel"),
        ("restore a.png -o b --task inpaint", "needs --mask"),
        ("restore a.png -o b --task denoise --kernel k", "is for --task deblur"),
        ("restore a.png -o b --mask m --factor 2", "is for --task upscale"),
        ("evaluate a --mask m --keep 0.5", "not both"),
        ("evaluate a --invert-mask", "needs --mask"),
    ],
)
def test_wrong_usage_takes_one_line(cli, line, cause):
    status, out, err = cli(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


def test_models(cli):
    rows = json.loads(cli("models --json").out)
    assert [row["name"] for row in rows] == list(available_models())
    text = " ".join(cli("models").out.split())
    assert all(row["name"] in text and row["guarantee"][:30] in text for row in rows)


def test_demo(cli):
    Path("shown").mkdir()
    Path("shown/demo.png").write_text("mine")
    status, out, _ = cli("demo --out shown --steps 10")
    noisy, small, pretrained = (float(line.split()[-2]) for line in out.splitlines() if "PSNR" in line)
    assert status == 0 and noisy + 1 < small < pretrained and pretrained > 29
    assert Path("shown/demo.png").read_text() == "mine"
    with Image.open("shown/demo-2.png") as figure:
        assert figure.width > 1000
