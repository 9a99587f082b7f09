import numpy as np
import pytest
import torch
from scipy import ndimage

from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation, Scale
from adpdeblur.observation.saturation import find_clipped_areas, find_clusters
from adpdeblur.operators.filters import dilate


@pytest.mark.parametrize(("rows", "columns"), [(0, 0), (1, 2), (7, 0), (3, 40)])
def test_dilation_is_scipys(rows, columns):
    marks = (np.random.default_rng(0).random((30, 35)) < 0.01).astype(np.float32)
    expected = ndimage.maximum_filter(marks, (2 * rows + 1, 2 * columns + 1), mode="constant")
    assert np.array_equal(dilate(torch.tensor(marks), (rows, columns)), expected)


@pytest.mark.parametrize("seed", range(5))
def test_grown_clusters_hold_every_mark_and_do_not_overlap(seed):
    marks = np.random.default_rng(seed).random((80, 90)) < 0.003
    box, covered = Box((10, 20), (90, 110)), np.zeros((100, 120), int)
    found = find_clusters(torch.tensor(marks).float(), box, gap=6)
    for group in found:
        covered[group.grow(3).slices] += 1
    assert len(found) > 1
    assert covered.max() == 1
    assert covered[box.slices][marks].all()


def test_areas_and_trails_are_clipped_but_noise_on_a_bright_wall_is_not():
    pixels = np.full((20, 40, 1), 60, np.uint8)
    pixels[:, 25:] = 245
    pixels[2:6, 2:6] = pixels[12, 3:15] = 255
    expected = pixels[..., 0] == 255
    pixels[10, 33] = 255
    scene = Observation(pixels, Scale.of(pixels))
    assert np.array_equal(find_clipped_areas(scene, scene.box)[0], expected)


def test_a_crops_edge_makes_no_pixel_stand_out():
    pixels = np.full((20, 20, 1), 245, np.uint8)
    pixels[:, 9:11] = 100
    pixels[10, 9] = 255
    scene = Observation(pixels, Scale.of(pixels))
    assert not find_clipped_areas(scene, scene.box).any()
    assert not find_clipped_areas(scene, Box((0, 9), (20, 20))).any()
