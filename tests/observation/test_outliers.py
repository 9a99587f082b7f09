import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw
from scipy import ndimage

from adpdeblur.kernels import load_kernel
from adpdeblur.mismatch.overlays import screen
from adpdeblur.observation.observation import Observation, Scale
from adpdeblur.operators.blur import Uniform
from adpdeblur.settings import Settings


def left_out(pixels, spec):
    blur = Uniform(torch.tensor(load_kernel(spec))[None])
    seen = screen(Observation(pixels, Scale.of(pixels)), blur, Settings(regulariser="tv"))
    return ~seen.observed(seen.box), seen.scale


@pytest.mark.parametrize("degrees", [0, 2.5])
def test_a_noisy_margin_is_found_also_askew(photograph, degrees):
    blurred = photograph("disk:3", 0.007, (128, 128))[1]
    margin = ndimage.rotate(np.pad(np.ones((100, 100)), 14), degrees, reshape=False, order=0) < 0.5
    blurred[margin] = np.random.default_rng(1).normal(0.9, 0.007, (margin.sum(), 3))
    found, _ = left_out(blurred, "disk:3")
    assert found[margin].all()
    assert not found[~ndimage.binary_dilation(margin, iterations=3)].any()


def test_writing_and_a_scratch_are_found(photograph):
    blurred = photograph("disk:3", 0.007)[1]
    layer = Image.new("1", (96, 96))
    ImageDraw.Draw(layer).text((20, 30), "12 08 99", 1, font_size=14)
    ImageDraw.Draw(layer).line((15, 80, 80, 60), 1)
    cover = np.asarray(layer)
    blurred[cover] = (0.1, 0.95, 0.9)
    found, _ = left_out(blurred, "disk:3")
    assert found[cover].mean() > 0.97
    assert found.sum() < 1.5 * cover.sum()


def test_hot_pixels_are_found_and_do_not_set_the_scale_but_stars_stay():
    rng = np.random.default_rng(0)
    sky = np.zeros((96, 96))
    sky[12::24, 12::24] = np.geomspace(2e3, 6e4, 16).reshape(4, 4)
    counts = rng.poisson(ndimage.gaussian_filter(sky, 1.4) + 200).astype(np.uint16)[..., None]
    hot = np.zeros((96, 96), bool)
    hot[[0, 25, 48, 70], [40, 3, 49, 95]] = True
    counts[hot] = 60000
    found, scale = left_out(counts, "gaussian:1.4")
    np.testing.assert_array_equal(found, hot)
    assert scale.span < 0.15


def test_a_flat_sky_and_a_thin_line_of_the_scene_are_no_outliers(photograph):
    scene = np.random.default_rng(0).uniform(0.1, 0.4, (14, 14, 1)).repeat(10, 0).repeat(10, 1)
    scene[:50] = 0.9
    scene[60:, 70] = 1
    assert not left_out(photograph("disk:2", 0.005, (120, 120), scene, (0, 0))[1], "disk:2")[0].any()
