from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from skimage import metrics, restoration

import adpdeblur
from adpdeblur.compare.comparison import compare
from adpdeblur.compare.methods import contender_settings
from adpdeblur.settings import Settings, resolve

SAMPLES = Path(__file__).parents[2] / "sample_images"
KERNEL = np.eye(5) / 5


def crops(side):
    with Image.open(SAMPLES / "chelsea.png") as sharp, Image.open(SAMPLES / "chelsea_motion5.png") as blurred:
        return [np.asarray(image)[80 : 80 + side, 110 : 110 + side] / 255 for image in (sharp, blurred)]


@pytest.mark.parametrize(
    ("name", "peer", "choices"),
    [
        ("wiener", restoration.wiener, (0.003, 0.01, 0.03, 0.1, 0.3)),
        ("richardson-lucy", restoration.richardson_lucy, (1, 2, 3, 5, 10)),
    ],
)
def test_a_baseline_is_as_good_as_scikit_images_at_its_best_setting(name, peer, choices):
    sharp, blurred = crops(64)
    padded = np.pad(blurred, [(24, 24), (24, 24), (0, 0)], "edge").transpose(2, 0, 1)
    theirs = (np.dstack([peer(plane, KERNEL, choice) for plane in padded])[24:-24, 24:-24] for choice in choices)
    best = max(metrics.peak_signal_noise_ratio(sharp, picture) for picture in theirs)
    result = compare(blurred, KERNEL, Settings(), [name], reference=sharp)[name]
    assert result.metrics["psnr"] == pytest.approx(metrics.peak_signal_noise_ratio(sharp, result.image))
    assert result.metrics["psnr"] > max(best - 0.3, result.metrics["psnr_input"])


@pytest.mark.parametrize("shape", [(1,), (40,), (1, 1, 3), (2, 9), (12, 12, 3)])
def test_the_baselines_leave_a_flat_input_flat(shape):
    kernel = np.ones(3) / 3 if len(shape) == 1 else KERNEL
    for result in compare(np.full(shape, -0.5), kernel, Settings(), ["wiener", "richardson-lucy"]).values():
        np.testing.assert_allclose(result.image, -0.5, atol=2e-3)


def test_the_three_methods_start_from_one_loss_and_lower_it_on_a_picture():
    settings = resolve({"regulariser": "tv", "alpha": 0.01, "max_steps": 2, "fixed_iterations": 80, "window": 0})
    results = compare(crops(20)[1], KERNEL, settings, ["fixed", "maid", "ift", "lista"])
    start = results.pop("fixed").metrics["loss_final"]
    for result in results.values():
        assert result.metrics["loss_initial"] == pytest.approx(start, rel=0.02)
        assert result.metrics["loss_final"] < 0.97 * start


def test_the_papers_preset_learns_a_kernel_for_each_channel():
    result = adpdeblur.deblur(crops(20)[1], "motion5", preset="paper", max_steps=2)
    assert result.kernel.shape == (5, 5, 3)
    assert np.ptp(result.kernel, axis=2).max() > 1e-4
    np.testing.assert_allclose(result.kernel.sum((0, 1)), 1)
    assert result.metrics["loss_final"] < result.metrics["loss_initial"]


def test_a_presets_weights_go_only_to_its_own_regulariser():
    paper = resolve({"preset": "paper", "noise": 0.02})
    own, other = (contender_settings(name, paper) for name in ("tv", "colour-tv"))
    assert (own.method, own.alpha) == ("fixed", paper.alpha)
    assert (other.method, other.alpha, other.per_channel, other.noise) == ("fixed", None, False, 0.02)
