"""Counted light and volumes, against the simulation that made them."""

import numpy as np
import pytest
from scipy import ndimage
from skimage.restoration import richardson_lucy

import adpdeblur
from adpdeblur.kernels import load_kernel

SEEING = load_kernel("moffat:3,3")
QUICK = {"method": "fixed", "max_lower_iterations": 1}


def error(picture, truth):
    return np.sqrt(np.mean((picture - truth) ** 2))


def ball(shape, radius):
    return sum((at - side / 2) ** 2 for at, side in zip(np.indices(shape), shape, strict=True)) < radius**2


@pytest.mark.parametrize(("kernel", "subtracted"), [(SEEING, 0), (None, 900)])
def test_stars_keep_their_flux_and_get_no_rings_on_a_sloping_sky(counted, stars, kernel, subtracted):
    scene, places = stars((96, 96), (30, 30), 2e5)
    sky = 300 + np.arange(96) + 0 * scene
    frame = counted(scene + sky, SEEING)[1] - subtracted
    result = adpdeblur.semiblind(frame, **QUICK) if kernel is None else adpdeblur.deblur(frame, kernel, **QUICK)
    photons = (result.image + subtracted - 100) / 2 - sky
    assert result.metrics["noise_model"]["kind"] == "photon"
    assert kernel is not None or result.metrics["found"]["kind"] == "points"
    assert photons.min() > -2 * sky.max() ** 0.5
    np.testing.assert_allclose(25 * ndimage.uniform_filter(photons, 5)[places], scene[places], rtol=0.04)
    assert result.metrics["flux"] == pytest.approx(1, abs=0.02)
    assert result.metrics["fwhm"] == pytest.approx({"before": 3, "after": 2 if kernel is None else 1}, abs=0.3)


def test_an_even_cell_is_sharper_and_less_grainy(counted):
    truth, frame = counted(200.0 * ball((64, 64), 20) + 3, SEEING)
    result, inside = adpdeblur.deblur(frame, SEEING), ball((64, 64), 13)
    lucy = (richardson_lucy((frame - 100).clip(0), SEEING, count, clip=False) + 100 for count in (3, 6, 12, 24))
    assert (result.metrics["regulariser"], result.metrics["certified"]) == ("emission", True)
    assert result.image[inside].std() < frame[inside].std() / 3
    assert error(result.image, truth) < min(error(each, truth) for each in lucy)


def test_a_bad_row_does_not_ring_and_comes_back_with_a_cosmic_ray(counted):
    clean = counted(600.0 * ball((72, 72), 12) + 100, SEEING)[1]
    frame = clean.copy()
    frame[36] -= 190
    frame[10, 10:13] += 500
    spoiled = frame != clean
    expected, result = (adpdeblur.deblur(each, SEEING, gain=2, **QUICK).image for each in (clean, frame))
    np.testing.assert_allclose(result[spoiled], frame[spoiled], rtol=1e-4)
    beside = np.s_[[33, 34, 35, 37, 38, 39], 28:44]
    assert error(result[beside], expected[beside]) < 10


def test_a_hot_voxel_is_filled_in_and_a_psf_that_is_too_wide_leaves_no_specks(counted):
    narrow, wide = (ndimage.gaussian_filter(np.pad([[[1.0]]], 5), sigma, mode="constant") for sigma in (1, 1.6))
    frame = counted(2000.0 * ball((16, 32, 32), 5) + 20, narrow / narrow.sum())[1]
    frame[8, 3, 3] += 900
    result = adpdeblur.deblur(frame, wide, gain=2, **QUICK).image
    unchanged = np.isclose(result, frame, rtol=1e-6)
    assert result[8, 3, 3] == pytest.approx(140, abs=40)
    assert unchanged.sum() < 5


def test_a_clipped_star_is_restored_from_its_wings(counted, stars):
    scene, places = stars((64, 64), (64, 64), 1e5)
    frame = counted(scene + 100, SEEING)[1].round().clip(max=4095)
    photons = (adpdeblur.deblur(frame, SEEING, **QUICK).image - 300) / 2
    assert (frame - 300).sum() / 2 < 0.85 * scene.sum()
    assert 49 * ndimage.uniform_filter(photons, 7)[places] == pytest.approx(scene[places], rel=0.1)


def test_a_wide_clipped_area_stays_white(counted):
    frame = counted(4000.0 * ball((72, 72), 26) + 20, SEEING)[1].round().clip(max=4095).astype(np.uint16)
    assert adpdeblur.deblur(frame, SEEING, gain=2, **QUICK).image[ball((72, 72), 22)].min() > 0.9 * 4095


def test_other_settings_and_8_bit_pictures_keep_white_noise(counted):
    frame = counted(50.0 * ball((48, 48), 12) + 3, SEEING)[1]
    for pixels, options in [
        (frame, {"regulariser": "tv", **QUICK}),
        (frame, {"preset": "paper", **QUICK}),
        (frame.round().clip(0, 255) / 255, QUICK),
    ]:
        assert adpdeblur.deblur(pixels, "gaussian:1", **options).metrics["noise_model"] == {"kind": "white"}
    with pytest.raises(adpdeblur.InputError, match="--noise does not go with"):
        adpdeblur.deblur(frame, SEEING, gain=2, noise=0.1)


def test_maid_runs_on_a_volume_whose_light_comes_from_outside_too(counted):
    kernel = ndimage.gaussian_filter(np.pad([[[1.0]]], [(4, 4), (2, 2), (2, 2)]), (2, 1, 1), mode="constant")
    truth, frame = (part[:11] for part in counted(500.0 * ball((24, 20, 20), 6) + 5, kernel / kernel.sum()))
    result = adpdeblur.deblur(frame, kernel, max_steps=1, tolerance=0, window=16)
    assert (result.kernel.shape, result.metrics["upper_steps"]) == (kernel.shape, 1)
    assert result.metrics["loss_final"] < result.metrics["loss_initial"]
    assert error(result.image, truth) < 0.7 * error(frame, truth)
    assert error(result.image[-1], truth[-1]) < 0.8 * error(frame[-1], truth[-1])


def test_blocks_leave_no_seam_and_masked_voxels_stay(counted):
    kernel = ndimage.gaussian_filter(np.pad([[[1.0]]], 3), 1, mode="constant")
    scene = 300 * np.tile(ball((8, 16, 24), 6), 4) + 10.0
    truth, frame = counted(scene, kernel / kernel.sum())
    mask = np.ones(frame.shape, bool)
    mask[2, 3, 46:50] = False
    whole, cut = (adpdeblur.deblur(frame, kernel, mask=mask, tile=tile, **QUICK).image for tile in (None, 64))
    assert 0 < error(cut[..., 40:56], whole[..., 40:56]) < 0.1 * error(whole, truth)
    assert np.array_equal(cut[~mask], frame[~mask])
