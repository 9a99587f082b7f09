import numpy as np
import pytest
import torch
from scipy import ndimage

import adpdeblur
from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation, Scale
from adpdeblur.operators.blur import downsample_kernel
from adpdeblur.operators.convolution import Frame
from adpdeblur.restore import multiscale
from adpdeblur.restore.multiscale import CoarseSolution, coarse_factor, coarse_observation


def moments(kernel):
    place = np.arange(kernel.shape[1]) - kernel.shape[1] // 2
    return [(kernel * place**order).sum() for order in range(3)]


@pytest.mark.parametrize("factor", [2, 3, 5])
def test_a_shrunk_kernel_keeps_its_sum_centre_and_variance(factor):
    kernel = np.random.default_rng(0).random((9, 41)) * np.linspace(0, 1, 41)
    small = downsample_kernel(torch.tensor(kernel)[None], factor)[0].numpy()
    assert np.multiply(moments(small), [1, factor, factor**2]) == pytest.approx(moments(kernel))


@pytest.mark.parametrize("factor", [2, 3])
def test_a_smooth_picture_comes_back_in_its_place(factor):
    picture = ndimage.gaussian_filter(np.random.default_rng(0).random((101, 700, 1)), 8).astype(np.float32)
    small = coarse_observation(Observation(picture, Scale(picture.dtype)), factor, None)
    box = Box((24, 344), (72, 640))
    frame = Frame.around(box.shape, (5, 5))
    back = frame.crop(CoarseSolution(small.crop(small.box)[0][None], factor).around(box, frame))
    assert np.abs(back[0, 0].numpy() - picture[box.slices][..., 0]).max() < 0.05 * picture.std()


@pytest.mark.parametrize(
    ("weights", "factor"),
    [
        (np.ones(19), 1),  # its first zero is at a wavelength of 19
        (np.ones(31), 2),
        (np.pad(np.ones(19), 20), 1),
        (np.r_[np.ones(20), 60, np.ones(20)], 1),  # the spot passes more of each wave than the streak can cancel
    ],
)
def test_only_a_blur_that_wipes_out_a_long_wave_is_outlined(weights, factor):
    assert coarse_factor(torch.tensor(weights / weights.sum()).float()[None, None]) == factor


def test_the_outline_improves_a_long_blur(photograph, psnr, monkeypatch):
    sharp, blurred = photograph("disk:25", 0.01, (200, 240), "coffee", (40, 150))
    with_outline = adpdeblur.deblur(blurred, "disk:25", method="fixed").image
    monkeypatch.setattr(multiscale, "_WIPED_OUT", 0)
    assert psnr(with_outline, sharp) > psnr(adpdeblur.deblur(blurred, "disk:25", method="fixed").image, sharp) + 0.1


@pytest.mark.parametrize(
    ("spacing", "options"),
    [(7, {"views": 2}), (7, {"per_channel": True, "rounds": 1}), (7, {"preset": "fast"}), (2, {"method": "fixed"})],
)
def test_a_long_blur_with_holes_in_the_picture(photograph, psnr, spacing, options):
    sharp, blurred = photograph("motion:29@0", 0.01, (61, 111))
    blurred[20:30, 40:50] = blurred[::spacing, ::spacing] = np.nan
    seen = np.isfinite(blurred)
    image = adpdeblur.deblur(blurred, "motion:29@0", noise=0.01, **options).image
    assert np.array_equal(np.isfinite(image), seen)
    assert psnr(image[seen], sharp[seen]) > psnr(blurred[seen], sharp[seen]) + 2
