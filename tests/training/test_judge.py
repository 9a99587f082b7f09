import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data
from torch.nn import functional

from adpdeblur.errors import InputError
from adpdeblur.models.judge import CELL, load_judge
from adpdeblur.restore.runtime import computing
from adpdeblur.training.plan import TrainingPlan
from adpdeblur.training.simulator.scenes import Scenes
from training import judge_examples as quick_examples
from training.judge import crop_group, judge_task, score
from training.judge_examples import aligned_error, gram_of, make_quick_example


def made_examples():
    with computing(None):
        return [make_quick_example(Scenes([data.astronaut()], []), np.random.default_rng(seed)) for seed in range(8)]


@pytest.fixture(scope="module")
def examples():
    return made_examples()


def test_the_gram_matrix_gives_the_error_of_any_blend():
    errors = torch.randn(3, 8, 12, generator=torch.Generator().manual_seed(0))
    shares = torch.tensor([0.2, 0.5, 0.3])
    blend = (shares[:, None, None] * errors).sum(0)
    wanted = blend.square().view(2, 4, 3, 4).mean((1, 3))
    assert torch.allclose(torch.einsum("i,j,ijhw->hw", shares, shares, gram_of(errors, 4)), wanted, atol=1e-6)


def test_a_shift_is_no_error():
    sharp = ndimage.gaussian_filter(data.camera()[100:228, 150:278] / 255, 1).astype(np.float32)
    moved = ndimage.shift(sharp, (2.3, -1.6), mode="mirror")
    error = aligned_error(torch.from_numpy(moved), torch.from_numpy(sharp))
    assert error.square().mean() < 1e-3 * np.mean((moved - sharp) ** 2)


def test_an_examples_errors_differ_by_its_change(monkeypatch):
    monkeypatch.setattr(quick_examples, "aligned_error", torch.sub)  # a shift changes the picture, but is no error
    for each in made_examples():
        gram, change = each["gram"], functional.avg_pool2d(each["results"].float().square(), CELL)
        difference = gram[0, 0] - 2 * gram[0, -1] + gram[-1, -1]
        assert difference.mean().item() == pytest.approx(change[-1].mean().item(), rel=0.1)


def test_the_shipped_judge_beats_taking_every_restoration_and_taking_none(examples):
    errors = torch.stack([each["gram"].mean((2, 3)).diagonal()[:2] for each in examples]) + 2e-5
    with torch.no_grad():
        gain = np.mean([score(load_judge(), crop_group([each], 128, None)).gain.item() for each in examples])
    assert gain > max(0.5, 10 * (errors[:, 0] / errors[:, 1]).log10().mean())


def test_a_folder_without_examples_is_refused(tmp_path):
    with pytest.raises(InputError, match="too few examples"):
        judge_task(TrainingPlan(), tmp_path)
