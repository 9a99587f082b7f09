import numpy as np
import torch
from scipy.signal import fftconvolve
from skimage import data

from adpdeblur.blind.fits import fit_no_blur, point
from adpdeblur.blind.light_streaks import find_light_streaks
from adpdeblur.blind.patches import choose_patches
from adpdeblur.blind.search import propose
from adpdeblur.blind.spectrum import Spectra
from adpdeblur.observation.observation import Observation, Scale
from adpdeblur.settings import Settings


def hook():
    t = np.linspace(0, 1, 200)
    rows, columns = np.maximum(0, 1 - np.abs(np.stack([14 * t**3 - 4, 14 * t - 7])[..., None] - np.arange(-11, 12)))
    return rows.T @ columns / len(t)


def night(blur_of_scene):
    lamps, (rows, columns) = np.zeros((200, 200)), np.ogrid[:200, :200]
    for index, radius in enumerate([1, 2, 1.5, 3, 1, 2.5]):
        lamps[np.hypot(rows - 55 - 80 * (index // 3), columns - 40 - 58 * (index % 3)) <= radius] = 8 + 3 * index
    scene = (0.15 + 0.13 * data.gravel()[:200, :200] / 255) ** 2.2
    light = fftconvolve(lamps, hook(), "same") + fftconvolve(scene, blur_of_scene, "same")
    values = light.clip(0, 1) ** (1 / 2.2) + np.random.default_rng(0).normal(0, 0.004, light.shape)
    pixels = (255 * values.clip(0, 1)).round().astype(np.uint8)[12:-12, 12:-12, None]
    return Observation(pixels, Scale.of(pixels))


def contest(observation):
    patches = choose_patches(observation, 41)
    spectra = Spectra(patches, 41)
    trails = find_light_streaks(observation, 41)
    return trails.kernel, trails.compare(observation, [fit_no_blur(spectra)], 41)


def test_clipped_trails_of_lamps_of_several_sizes_give_the_kernel():
    kernel, judged = contest(night(hook()))
    likeness = fftconvolve(kernel, np.flip(hook())).max() / torch.linalg.norm(kernel) / np.linalg.norm(hook())
    assert likeness > 0.8
    assert judged[0].trail_misfit > 1.5 > min(each.trail_misfit for each in judged)


def test_thin_trails_are_not_screened_out_as_scratches():
    rng = np.random.default_rng(0)
    scene = (0.05 + 0.1 * data.gravel()[:200, :200] / 255) ** 2.2
    scene[40:170:60, 35:170:42] = rng.uniform(3, 6, (3, 4))
    values = fftconvolve(scene, hook(), "valid").clip(0, 1) ** (1 / 2.2)
    pixels = (255 * (values + rng.normal(0, 0.01, values.shape)).clip(0, 1)).round().astype(np.uint8)[..., None]
    trials, found = propose(
        Observation(pixels, Scale.of(pixels)), None, None, Settings(regulariser="guided", vary="none")
    )
    assert not trials.screened.weights.all()
    assert max(each.evidence.trail_log_ratio for each in found) > 1.5


def test_hooks_on_a_sharp_scene_are_no_trails():
    assert contest(night(point()))[1] == []


def test_a_picture_without_lamps_has_no_trails():
    pixels = data.coffee()[:256, :256]
    assert find_light_streaks(Observation(pixels, Scale.of(pixels)), 41) is None
