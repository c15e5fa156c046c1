import json
from pathlib import Path

import numpy as np
import pytest
import torch

import torchsplit as ts
from torchsplit.imaging import read_image, write_image


@pytest.fixture
def evaluate(cli, gray):
    write_image("set/a.png", gray[:, :32, :33])
    write_image("set/b.png", gray[:, 16:, 24:])
    return lambda options="": json.loads(cli(f"evaluate set --json {options}").out)


def test_protocol_written_out(cli, evaluate):
    model, scores = ts.load("fast-gray"), []
    for seed, name in enumerate("ab"):
        x = read_image(f"set/{name}.png").pixels
        y = x + 40 / 255 * torch.randn(x.shape, generator=torch.Generator().manual_seed(seed))
        scores.append(-10 * (model(y[None], 40 / 255).clamp(0, 1) - x).square().mean().log10().item())
    report = evaluate("--sigma 40")
    assert [result["psnr"] for result in report["results"]] == pytest.approx(scores, abs=1e-3)
    assert (report["psnr"], report["images"]) == (pytest.approx(np.mean(scores), abs=1e-3), 2)
    assert f"PSNR {report['psnr']:.2f} dB" in cli("evaluate set --sigma 40").out


def test_each_kernel_of_a_folder_blurs_each_image(evaluate):
    Path("kernels").mkdir()
    np.save("kernels/1.npy", np.eye(5))
    Path("kernels/2.txt").write_text("1 1 1 1")
    Path("kernels/README.md").write_text("stray")
    report = evaluate("--kernel kernels")
    assert (report["task"], report["sigma"], len(report["results"])) == ("deblur", 2.55, 4)
    assert all(result["psnr"] > result["input_psnr"] + 2 for result in report["results"])


@pytest.mark.parametrize(("task", "harder"), [("inpaint", "--keep 0.3"), ("upscale", "--factor 3")])
def test_other_tasks(evaluate, task, harder):
    report = evaluate(f"--task {task}")
    assert report["psnr"] > max(report["input_psnr"], evaluate(harder)["psnr"])


@pytest.mark.parametrize("option", ["--seed 1", "--strength 2", "--white 400"])
def test_options_have_an_effect(evaluate, option):
    assert evaluate()["psnr"] == evaluate()["psnr"] != evaluate(option)["psnr"]


def test_gray_option(cli, color, gray):
    write_image("color.npy", color)
    write_image("gray.npy", gray)
    assert cli("evaluate color.npy --gray").out == cli("evaluate gray.npy").out != cli("evaluate color.npy").out


def test_a_bad_file_is_left_out_and_reported(cli, evaluate):
    expected = evaluate()["psnr"]
    np.save("set/c.npy", np.full((8, 8), -3.0))
    status, out, err = cli("evaluate set --json")
    report = json.loads(out)
    assert (status, report["psnr"], report["failed"]) == (1, expected, [str(Path("set/c.npy"))])
    assert "c.npy: a clean image" in err


def test_missing_folder(cli):
    assert cli("evaluate gone") == (1, "", "torchsplit: error: gone: No such file or directory\n")
