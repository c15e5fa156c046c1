import json
import subprocess
import sys
from pathlib import Path

import pytest
import safetensors.torch
import torch

import torchsplit as ts
from torchsplit.imaging import available_models, checkpoint_info

ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "tests/fixtures/format-1"
GUIDED = {"filters": 4, "kernel_size": 3, "widths": [4], "blocks": [1]}
TINY = {
    "FastRestorer": GUIDED | {"depth": 2},
    "AdaptiveRestorer": GUIDED | {"channels": 3},
    "FirmRestorer": {"filters": 4, "kernel_size": 3, "groups": 2},
}


def tiny(name="FastRestorer"):
    model = getattr(ts.imaging, name)(**TINY[name]).eval()
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
    return model


@pytest.fixture
def path(tmp_path):
    ts.save(tiny(), tmp_path / "model é.safetensors")
    return tmp_path / "model é.safetensors"


def rewrite(path, change):
    with safetensors.safe_open(path, framework="pt") as file:
        header = json.loads(file.metadata()["torchsplit"])
    weights = safetensors.torch.load(path.read_bytes())
    change(header, weights)
    path.write_bytes(safetensors.torch.save(weights, {"torchsplit": json.dumps(header)}))


@pytest.mark.parametrize("name", TINY)
def test_a_saved_model_comes_back_the_same(tmp_path, name):
    model, path = tiny(name), tmp_path / "new/model.safetensors"
    ts.save(model, path, provenance={"data": "none"})
    random_state = torch.get_rng_state()
    loaded = ts.load(path)
    assert torch.equal(random_state, torch.get_rng_state())
    assert type(loaded) is type(model)
    assert not loaded.training
    y = torch.rand(1, model.channels, 9, 8)
    with torch.no_grad():
        assert torch.equal(loaded(y, sigma=0.1), model(y, sigma=0.1))
    info = checkpoint_info(path)
    assert (info.architecture, info.keywords, info.provenance) == (name, model.architecture, {"data": "none"})
    assert info.weights == sum(t.numel() for t in model.state_dict().values())
    assert next(ts.load(path, device="meta").parameters()).is_meta


@pytest.mark.parametrize("name", TINY)
def test_checkpoints_of_format_1_still_give_their_outputs(name):
    expected = safetensors.torch.load_file(FIXTURES / "expected.safetensors")
    with torch.no_grad():
        restored = ts.load(FIXTURES / f"{name}.safetensors")(expected[f"{name}.y"], sigma=0.1)
    torch.testing.assert_close(restored, expected[f"{name}.x"], rtol=0, atol=1e-3)


FAULTS = {
    "newer checkpoint format 4": lambda header, _: header.update(format=4),
    "metadata is damaged": lambda header, _: header.pop("keywords"),
    "unknown architecture 'Transformer'": lambda header, _: header.update(architecture="Transformer"),
    "filters is 1000000000, outside": lambda header, _: header["keywords"].update(filters=10**9),
    "widths has 1000 entries": lambda header, _: header["keywords"].update(widths=[4] * 1000),
    "max_gain is nan": lambda header, _: header["keywords"].update(max_gain=float("nan")),
    "cannot build .* 'colour'": lambda header, _: header["keywords"].update(colour=1),
    "cannot build": lambda header, _: header["keywords"].update(filters="many"),
    # These keywords describe four thousand million weights, which must never be allocated.
    "do not fit": lambda header, _: header["keywords"].update(widths=[1024] * 4, blocks=[32] * 4),
    "the file has nothing": lambda _, weights: weights.popitem(),
    "the architecture has nothing": lambda _, weights: weights.update(extra=torch.zeros(1)),
    "NaN or infinity": lambda _, weights: next(iter(weights.values())).fill_(torch.inf),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_faulty_checkpoint_is_refused_by_name(path, message):
    rewrite(path, FAULTS[message])
    with pytest.raises(ValueError, match=message) as error:
        ts.load(path)
    assert str(path) in str(error.value)


def test_a_truncated_checkpoint_is_refused(path):
    whole = path.read_bytes()
    for length in (0, 5, 100, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            ts.load(path)


def test_foreign_files_are_refused(path):
    safetensors.torch.save_file({"weight": torch.zeros(2)}, path)
    with pytest.raises(ValueError, match="not a torchsplit checkpoint"):
        ts.load(path)
    torch.save(torch.nn.Linear(1, 1), path)
    with pytest.raises(ValueError, match="PyTorch or Lightning archive"):
        ts.load(path)
    with pytest.raises(IsADirectoryError, match="folder"):
        ts.load(path.parent)
    with pytest.raises(FileNotFoundError, match="fast-gray"):
        ts.load("fast-grey")


def test_what_could_not_be_loaded_is_not_saved(path):
    before, model = path.read_bytes(), tiny()
    with pytest.raises(TypeError, match="JSON"):
        ts.save(model, path, provenance={"when": object()})
    next(model.parameters()).data.fill_(torch.nan)
    with pytest.raises(ValueError, match="NaN"):
        ts.save(model, path)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [before]


def test_torch_hub_has_every_bundled_model(monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    assert "fast-gray" in available_models()
    for name, info in available_models().items():
        model = torch.hub.load(str(ROOT), name.replace("-", "_"), source="local")
        torch.testing.assert_close(model.state_dict(), safetensors.torch.load_file(info.path), check_dtype=False)


def test_loading_imports_nothing_heavy():
    heavy = {"lightning", "matplotlib", "skimage", "torchvision", "torch._dynamo", "sympy"}
    paths = [str(FIXTURES / f"{name}.safetensors") for name in TINY]
    program = f"import sys, torchsplit as ts; [ts.load(p) for p in {paths}]; print(*{heavy} & sys.modules.keys())"
    run = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True, check=True)
    assert run.stdout.split() == []
