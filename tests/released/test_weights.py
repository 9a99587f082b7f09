"""Weights and checkpoints built in the layouts that releases wrote: versions 1 and 2 by 0.1, and version 3 by 0.2."""

import json

import numpy as np
import pytest
from PIL import Image
from safetensors.numpy import load_file, save_file
from skimage import data

import adpdeblur


def old_tensors(stages):
    stage = {"head": (48, 216), "down": (96, 192), "up": (192, 96), "tail": (12, 432)}
    stage |= {f"{part}.{one}": (n, 9 * n) for part, n in (("coarse", 96), ("fine", 48)) for one in ("first", "second")}
    layers = {f"stages.{index}.{name}": shape for index in range(stages) for name, shape in stage.items()}
    layers |= {"early_tail": (12, 432), "encoder.0": (96, 32), "encoder.2": (96, 96)}
    layers |= {"to_biases": (144 * stages, 96), "to_weights": (48, 96)}
    rng, tensors = np.random.RandomState(0), {"slopes": np.ones((8, 1, 1), np.float32)}
    for name, shape in layers.items():
        weight = rng.normal(0, 0.3 / shape[1] ** 0.5, shape)
        tensors[f"{name}.weight"] = weight.astype(np.float16 if "tail" in name or "stages" in name else np.float32)
        tensors[f"{name}.bias"] = np.full(shape[0], -1 if name == "to_weights" else 0.01, np.float32)
    return tensors


def restored(folder, version, stages, guide):
    notes = {"format": "adpdeblur guide", "format_version": str(version)}
    save_file(old_tensors(stages), folder / "old.safetensors", notes)
    options = {"method": "fixed", "noise": 0.01, "precision": "float32", "alpha": 1e-4, "guide": guide, **TRUSTING}
    picture = data.chelsea()[100:132, 150:182] / 255
    return adpdeblur.deblur(picture, "gaussian:0.8", weights=folder / "old.safetensors", **options).image[8::8, 12, 1]


TRUSTING = {"guard": False}


@pytest.mark.parametrize(
    ("version", "stages", "guide", "released"),
    [
        (1, 6, "deep", [0.43299, 0.30655, 0.31889]),
        (2, 6, "shallow", [0.42097, 0.31057, 0.31995]),
        (2, 2, "deep", [0.42539, 0.31983, 0.3217]),
    ],
)
def test_old_weights_give_the_picture_that_they_gave(tmp_path, version, stages, guide, released):
    assert restored(tmp_path, version, stages, guide) == pytest.approx(released, abs=3e-4)


def restored_with_doubt(folder, stages):
    layers = {f"clues.{at}": (48, 108) for at in range(stages)} | {f"gates.{at}": (12, 48) for at in range(stages)}
    rng, tensors = np.random.RandomState(1), old_tensors(stages)
    tensors["doubt.to_hidden"] = rng.normal(0, 0.1, (2, 96)).astype(np.float32)
    for name, shape in (layers | {"early_gates": (12, 48)}).items():
        tensors[f"doubt.{name}.weight"] = rng.normal(0, 0.3 / shape[1] ** 0.5, shape).astype(np.float16)
        tensors[f"doubt.{name}.bias"] = np.full(shape[0], 1, np.float32)
    save_file(tensors, folder / "old.safetensors", {"format": "adpdeblur guide", "format_version": "3"})
    options = {"method": "fixed", "noise": 0.01, "precision": "float32", "alpha": 1e-4, **TRUSTING}
    picture = data.chelsea()[100:132, 150:182] / 255
    return adpdeblur.deblur(picture, "gaussian:0.8", weights=folder / "old.safetensors", **options).image[8::8, 12, 1]


@pytest.mark.parametrize(("stages", "released"), [(6, [0.49164, 0.30353, 0.33083]), (2, [0.43746, 0.33134, 0.33714])])
def test_weights_that_doubt_give_the_picture_that_they_gave(tmp_path, stages, released):
    assert restored_with_doubt(tmp_path, stages) == pytest.approx(released, abs=3e-4)


@pytest.mark.parametrize("version", ["1", "2", "3"])
def test_an_old_checkpoint_resumes(tmp_path, monkeypatch, version):
    from adpdeblur.training import library
    from adpdeblur.training.loop import train
    from adpdeblur.training.plan import TrainingPlan

    monkeypatch.setattr(library, "draw_scenes", lambda rng, count: [])
    for name in ("a.png", "b.png"):
        Image.fromarray(data.coffee()[:130, :130]).save(tmp_path / name)
    old, tensors = old_tensors(6), {}
    for name, value in old.items():
        by_muon = name.startswith("stages") and name.endswith("weight") and "tail" not in name
        moments = ["momentum_buffer"] if by_muon else ["exp_avg", "exp_avg_sq"]
        tensors |= {f"{name}/{key}": np.zeros(value.shape, np.float32) for key in moments}
        tensors |= {f"{name}/value": value.astype(np.float32)} | ({} if by_muon else {f"{name}/step": np.ones((), "f")})
    history = [{"step": 1, "validation_psnr": 20.0, "validation_psnr_fast": 19.0}]
    notes = {"recipe": json.dumps({"steps": 2, "seed": 0, "learning_rate": 1e-6}), "history": json.dumps(history)}
    save_file(tensors, tmp_path / "w.checkpoint", notes | {"format": "adpdeblur checkpoint", "format_version": version})
    record = train(tmp_path, tmp_path / "w", TrainingPlan(steps=2, learning_rate=1e-6, resume=True))
    assert [entry["step"] for entry in record["history"]] == [1, 2]
    new = load_file(tmp_path / "w")
    assert all(np.allclose(new[name], value, atol=1e-4) for name, value in old.items())
