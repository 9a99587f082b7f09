"""Weights and checkpoints built in the layouts that releases wrote: versions 1 and 2 by 0.1, and version 3 by 0.2."""

import json

import numpy as np
import pytest
import torch
from PIL import Image
from safetensors.numpy import load_file, save_file
from skimage import data

import adpdeblur
from adpdeblur.models.data_step import PeriodicSolver
from adpdeblur.models.unrolled import read_network, shipped_weights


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


def mismatch_tensors(stages):
    layers = {f"clues.{at}": (48, 108) for at in range(stages)} | {f"gates.{at}": (12, 48) for at in range(stages)}
    rng = np.random.RandomState(1)
    tensors = {"doubt.to_hidden": rng.normal(0, 0.1, (2, 96)).astype(np.float32)}
    for name, shape in (layers | {"early_gates": (12, 48)}).items():
        tensors[f"doubt.{name}.weight"] = rng.normal(0, 0.3 / shape[1] ** 0.5, shape).astype(np.float16)
        tensors[f"doubt.{name}.bias"] = np.full(shape[0], 1, np.float32)
    return tensors


def write_weights(folder, version, stages):
    tensors = old_tensors(stages) | (mismatch_tensors(stages) if version == 3 else {})
    save_file(tensors, folder / "old.safetensors", {"format": "adpdeblur guide", "format_version": str(version)})
    return folder / "old.safetensors"


def restored(weights, guide):
    """Under a kernel of over 11 px. For shorter ones, 0.3 guessed the border in another way."""
    options = {"method": "fixed", "noise": 0.01, "precision": "float32", "alpha": 1e-4, "guard": False}
    picture = data.chelsea()[100:148, 150:198] / 255
    return adpdeblur.deblur(picture, "motion:15@20", weights=weights, guide=guide, **options).image[8::12, 12, 1]


@pytest.mark.parametrize(
    ("version", "stages", "guide", "released"),
    [
        (1, 6, "deep", [0.19685, 0.07136, 0.5103, -0.11087]),
        (2, 6, "shallow", [0.2023, 0.10486, 0.60997, -0.01084]),
        (2, 2, "deep", [0.22778, 0.13036, 0.58858, 0.01452]),
        (3, 6, "deep", [0.25413, 0.09864, 0.54941, -0.09644]),
        (3, 2, "deep", [0.24453, 0.1512, 0.59216, 0.02666]),
    ],
)
def test_old_weights_give_the_picture_that_release_0_3_gave(tmp_path, version, stages, guide, released):
    assert restored(write_weights(tmp_path, version, stages), guide) == pytest.approx(released, abs=3e-4)


@pytest.mark.parametrize("stages", [2, 6])
def test_the_gates_that_old_weights_lacked_stay_shut_unless_they_are_to_learn(tmp_path, stages):
    path = write_weights(tmp_path, 2, stages)
    solver = PeriodicSolver(torch.linspace(0, 1, 256).view(1, 1, 16, 16), torch.ones(1, 1, 16, 9) + 0j)
    for to_train in False, True:
        network = read_network(path, to_train)
        [guide] = network(solver, torch.zeros(1, 34), network.exits[-1:], torch.float32)
        assert (guide.trust == 1).all() == (guide.unblurred == 0).all() == (not to_train)
        assert not network.knows_tone_curves and read_network(shipped_weights(stages == 2)).knows_tone_curves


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
