import numpy as np
import pytest
from scipy import ndimage

import adpdeblur
from adpdeblur import InputError

POSITIONS = np.arange(600)
STEPS = np.repeat([0, 1, 0.4, 0, 0.8, 0.2, 0.6, 0.1], 75).astype(float)
SMOOTH = 0.5 + 0.25 * np.sin(POSITIONS / 15) + 0.15 * np.sin(POSITIONS / 41)


def blurred(signal, noise=0.01):
    return ndimage.gaussian_filter1d(signal, 3) + np.random.default_rng(0).normal(0, noise, len(signal))


def error(signal, truth):
    return float(np.sqrt(np.nanmean((signal - truth) ** 2)))


@pytest.mark.parametrize("truth", [STEPS, SMOOTH, 5e4 + 1e3 * SMOOTH], ids=["steps", "smooth", "counts"])
def test_the_default_halves_the_error(truth):
    signal = blurred(truth, 0.01 * np.ptp(truth))
    assert error(adpdeblur.deblur(signal, "gaussian:3").image, truth) < error(signal, truth) / 2


def test_a_long_signal_shows_no_seams_and_keeps_its_holes():
    signal = blurred(np.tile(STEPS, 8))
    signal[[5, 1536, 3000]] = np.nan
    options = {"method": "fixed", "alpha": 0.01, "noise": 0.01}
    pieces, whole = (adpdeblur.deblur(signal, "gaussian:3", tile=tile, **options).image for tile in (None, 10**6))
    assert np.array_equal(np.isnan(pieces), np.isnan(signal))
    assert error(pieces, whole) < 1e-3
    for cut in range(1536, len(signal), 1536):
        assert np.nanmax(np.abs(pieces - whole)[cut - 10 : cut + 10]) < 1e-3


@pytest.mark.parametrize("background", [0, 20])
def test_elastic_net_sharpens_spikes_and_flattens_their_background(background):
    truth = np.full(600, float(background))
    truth[[70, 200, 330, 480]] += [5, 3, 4, 6]
    signal = blurred(truth, 0.005)
    restored = adpdeblur.deblur(signal, "gaussian:3", regulariser="elastic-net").image
    assert error(restored, truth) < 0.8 * error(signal, truth)
    assert np.mean(restored == np.median(restored)) > 0.7
    assert np.median(restored) == pytest.approx(background, abs=0.005 * bool(background))


@pytest.mark.parametrize("method", ["maid", "ift", "lista"])
def test_the_papers_problem_learns_a_matrix_and_logs_the_plain_loss(method):
    signal = blurred(STEPS[::10])
    options = {"preset": "paper-1d-code", "lower_solver": "fista", "lower_step": 1}
    result = adpdeblur.deblur(signal, "gaussian:3", method=method, max_steps=8, **options)
    loss = np.sum((ndimage.gaussian_filter1d(result.image, 3) - signal) ** 2)
    assert result.kernel.shape == (60, 60)
    assert result.metrics["loss_final"] == pytest.approx(loss, rel=0.02)
    assert loss < result.metrics["loss_initial"] / 5


def test_the_papers_accuracy_is_a_euclidean_norm():
    result = adpdeblur.deblur(blurred(STEPS[::6]), "gaussian:3", preset="paper-1d-code", max_steps=0)
    assert result.metrics["history"][0]["accuracy"] == pytest.approx(0.01 / 100**0.5)


@pytest.mark.parametrize(("shape", "words"), [((2049,), "at most 2,048 samples"), ((16, 16), "for 1D signals")])
def test_the_matrix_is_refused_where_it_cannot_be_learned(shape, words):
    with pytest.raises(InputError, match=f"--preset paper-1d.*{words}"):
        adpdeblur.deblur(np.zeros(shape), "gaussian:1", preset="paper-1d")
