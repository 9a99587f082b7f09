import numpy as np
import pytest
import torch
from PIL import Image
from safetensors.torch import save_file
from skimage import data

import adpdeblur
from adpdeblur.models.data_step import MaskedSolver
from adpdeblur.models.unrolled import SHIPPED, read_network, shipped_weights
from adpdeblur.observation.observation import Noise
from adpdeblur.operators.base import rms
from adpdeblur.operators.blur import Uniform
from adpdeblur.operators.fourier import transfer
from adpdeblur.regularisers.prior import make_prior
from adpdeblur.restore.setup import complete_settings
from adpdeblur.settings import resolve
from adpdeblur.solvers.conjugate_gradients import nonlinear_cg
from adpdeblur.training import library
from adpdeblur.training.loop import checkpoint_path, train
from adpdeblur.training.plan import TrainingPlan


def test_the_shipped_weights_are_small():
    assert sum(shipped_weights(shallow).stat().st_size for shallow in (False, True)) < 5_500_000
    assert sum(path.stat().st_size for path in SHIPPED.parent.glob("*.safetensors")) < 10_000_000


def test_the_last_solve_is_the_masked_lower_level(photograph):
    values = torch.tensor(photograph(shape=(48, 48))[1]).permute(2, 0, 1)[None]
    mask = torch.ones_like(values[:, :1])
    mask[..., 20:26, 10:30] = 0
    prior = make_prior(complete_settings(resolve({})))
    level = prior.solve(prior.prepare(values, mask, Uniform(torch.eye(5).double()[None] / 5), Noise(0.01)))
    exact = nonlinear_cg(level.problem, level.x, 1e-10, 1000).x
    assert rms(level.crops.picture(level.x - exact)) < 0.5 / 255


def test_the_first_border_of_a_flat_picture_keeps_its_level():
    flat, seen = torch.full((1, 1, 96, 96), 0.8), torch.zeros(1, 1, 96, 96)
    seen[..., 16:80, 16:80] = 1
    solver = MaskedSolver(flat, transfer(torch.eye(31)[None, None] / 31, (96, 96)), seen, 0.002, 31)
    solver.start(torch.full((1, 1, 2), 0.05))
    assert (solver.data - 0.8).abs().max() < 1 / 255


def test_variants_score_as_they_should(photograph, psnr):
    sharp, blurred = photograph("motion:9@20")

    def score(**options):
        return psnr(adpdeblur.deblur(blurred, "motion:9@20", method="fixed", **options).image, sharp)

    default = score()
    assert score(precision="float32") == pytest.approx(default, abs=0.05)
    assert score(views=8) > default > score(preset="fast") > default - 1
    assert default > score(regulariser="colour-tv") > score(regulariser="tv") > psnr(blurred, sharp)


@pytest.fixture
def pictures(tmp_path):
    (tmp_path / "sharp").mkdir()
    Image.fromarray(data.coffee()[:140, :150]).save(tmp_path / "sharp/a.png")
    Image.fromarray(data.camera()[100:240, 200:340].astype(np.uint16) * 16).save(tmp_path / "sharp/b.png")
    (tmp_path / "sharp/broken.png").write_text("no picture")
    return tmp_path / "sharp"


def test_a_resumed_training_gives_the_same_weights(pictures, tmp_path, monkeypatch):
    monkeypatch.setattr(library, "draw_scenes", lambda rng, count: [])  # slow, and beside the point
    plan = TrainingPlan(steps=2, checkpoint_every=1, resume=True)
    record = train(pictures, tmp_path / "whole", plan)
    assert "broken.png" in record["warnings"][0]

    def interrupt(progress):
        if (progress.stage, progress.done) == ("training", 2):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(pictures, tmp_path / "halves", plan, interrupt)
    with pytest.raises(adpdeblur.InputError, match="--resume"):
        train(pictures, tmp_path / "halves", TrainingPlan(steps=3, resume=True))
    train(pictures, tmp_path / "halves", plan)
    whole, halves = (read_network(tmp_path / name).state_dict() for name in ("whole", "halves"))
    assert all(torch.equal(whole[name], halves[name]) for name in whole)
    assert not checkpoint_path(tmp_path / "halves").exists()


def test_shallow_weights_are_the_early_exit_of_their_start(pictures, tmp_path, monkeypatch, photograph, psnr):
    monkeypatch.setattr(library, "draw_scenes", lambda rng, count: [])
    start = shipped_weights(shallow=False)
    train(pictures, tmp_path / "small", TrainingPlan(steps=1, learning_rate=1e-9, start=start, shallow=True))
    assert (tmp_path / "small").stat().st_size < 0.4 * start.stat().st_size
    blurred = photograph()[1]
    cut, early = (
        adpdeblur.deblur(blurred, "motion5", method="fixed", **options).image
        for options in ({"weights": tmp_path / "small"}, {"weights": start, "guide": "shallow"})
    )
    assert psnr(cut, early) > 70


@pytest.mark.parametrize(
    ("notes", "cause"),
    [
        ({}, "not an adpdeblur guide"),
        ({"format": "adpdeblur guide", "format_version": "99"}, "upgrade"),
        ({"format": "adpdeblur guide", "format_version": "1"}, "do not fit"),
    ],
)
def test_foreign_weights_are_refused(tmp_path, notes, cause):
    save_file({"w": torch.ones(1)}, tmp_path / "other.safetensors", notes)
    with pytest.raises(adpdeblur.InputError, match=f"other.safetensors.*{cause}"):
        read_network(tmp_path / "other.safetensors")


def test_a_pickle_is_refused(tmp_path):
    torch.save({"w": torch.ones(1)}, tmp_path / "model.pt")
    with pytest.raises(adpdeblur.InputError, match="not a readable safetensors"):
        read_network(tmp_path / "model.pt")
