import numpy as np
import torch
from PIL import Image
from skimage import data

from adpdeblur.guide.weights import read_tensors
from adpdeblur.search.judge import KIND, Judge
from adpdeblur.training import judge
from adpdeblur.training.judge import Case, fitted


def test_it_learns_which_clue_tells_the_gain():
    rng, width = np.random.default_rng(0), len(Judge().mean)
    sets = [torch.tensor(rng.standard_normal((rng.integers(3, 7), width)), dtype=torch.float32) for _ in range(150)]
    cases = [Case(clues, 2 * clues[:, 7]) for clues in sets]
    learned = fitted(cases[:120])
    assert np.mean([learned(case.clues).argmax() == case.gains.argmax() for case in cases[120:]]) > 0.8


def test_its_training_runs_from_pictures_to_weights(tmp_path, monkeypatch):
    monkeypatch.setattr(judge, "_LIMIT", 15)
    monkeypatch.setattr(judge, "_STEPS", 3)
    for name in ("astronaut", "coffee"):
        Image.fromarray(getattr(data, name)()).save(tmp_path / f"{name}.png")
    judge.train(tmp_path, tmp_path / "judge.safetensors", 2)
    weights = read_tensors(tmp_path / "judge.safetensors", KIND)[0]
    Judge().load_state_dict(weights)
    assert all(each.isfinite().all() for each in weights.values())
