import numpy as np
import pytest
import torch
from scipy import ndimage

import adpdeblur
from adpdeblur.kernels import load_kernel
from adpdeblur.observation.observation import Observation, Scale
from adpdeblur.observation.pyramid import downsample, estimate_oversampling
from adpdeblur.operators.blur import Uniform
from adpdeblur.restore import multiscale
from adpdeblur.restore.multiscale import Pyramid


def observed(pixels, mask=None):
    return Observation(pixels, Scale.of(pixels), mask)


def test_a_block_is_the_mean_of_what_was_seen_in_it_and_clipped_if_most_of_it_is():
    pixels = np.random.default_rng(0).integers(0, 200, (7, 9, 1), np.uint8)
    pixels[3:5, 3:6] = 255
    mask = np.ones((7, 9), bool)
    mask[0, 0] = mask[:2, 6:] = False
    small = downsample(observed(pixels, mask), 3)
    assert 255 * small.pixels[0, 0, 0] == pytest.approx(pixels[:3, :3].ravel()[1:].mean())
    assert 255 * small.pixels[2, 1, 0] == pytest.approx(pixels[6, 3:6].mean())
    assert np.argwhere(~small.observed(small.box)).tolist() == [[0, 2]]
    assert np.argwhere(small.clipped(small.box)[0]).tolist() == [[1, 1]]


def test_defocus_leaves_room_to_shrink_and_a_streak_of_the_same_length_does_not(photograph):
    pictures = [photograph(spec, 0.01, (256, 256), "camera")[1] for spec in ("gaussian:8", "motion:28@20")]
    wide, thin = (estimate_oversampling(observed(picture)) for picture in pictures)
    assert wide >= 3
    assert thin == 1


def test_an_unchanged_small_picture_gives_the_large_one_back_across_parts():
    pixels = np.random.default_rng(0).integers(0, 256, (50, 803, 3), np.uint8)
    reduced = Pyramid(observed(pixels), downsample(observed(pixels), 3), 3)
    np.testing.assert_array_equal(reduced.upsample(reduced.small.pixels), pixels)


def test_a_change_to_the_small_kernel_reaches_the_large_one():
    def bell(sigma):
        return torch.from_numpy(ndimage.gaussian_filter(np.pad([[1.0]], 24), sigma, mode="constant"))[None]

    learned = multiscale.at_full_size(Uniform(bell(6)), Uniform(bell(5)).downsample(3), 3).kernel
    assert (learned[:, 9:-9, 9:-9] - bell(5)).norm() < 0.03 * bell(5).norm()


def test_a_wide_blur_is_restored_as_well_when_shrunk_and_keeps_its_grain(photograph, psnr, monkeypatch):
    monkeypatch.setattr(multiscale, "_LEAST_SIDE", 64)
    sharp, blurred = photograph("disk:15", 0.008, (161, 190), "camera", (60, 120))
    blurred[100:104, 50:60] = np.nan
    seen = np.isfinite(blurred)
    small, full = (adpdeblur.deblur(blurred, "disk:15", method="fixed", shrink=shrink) for shrink in (True, False))
    assert (small.metrics["shrunk_by"], full.metrics["shrunk_by"]) == (2, 1)
    assert np.array_equal(np.isfinite(small.image), seen)
    assert psnr(small.image[seen], sharp[seen]) > psnr(full.image[seen], sharp[seen]) - 0.4
    assert np.diff(small.image[:15, :15, 0]).std() / 2**0.5 == pytest.approx(0.008, rel=0.3)  # in the sky
    np.testing.assert_allclose(small.kernel, load_kernel("disk:15"))
