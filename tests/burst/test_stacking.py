"""Frames that SciPy has blurred and warped."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.signal import fftconvolve
from skimage import data, transform

import adpdeblur
from adpdeblur.burst.kernels import coadd, common_kernel
from adpdeblur.burst.registration import register_frames
from adpdeblur.kernels import load_kernel
from adpdeblur.observation.observation import Observation, Scale

SCENE, INNER = data.astronaut()[:300, 70:370] / 255, np.s_[54:246, 54:246]
STREAKS = ["motion:7@20", "motion:11@70", "motion:12@110", "motion:11@160"]
QUICK = {"preset": "fast", "vary": "none"}


def shot(spec, seed, motion=None, gain=1.0, scene=SCENE):
    blurred = fftconvolve(scene, load_kernel(spec)[..., None], "same", axes=(0, 1))
    moved = blurred if motion is None else transform.warp(blurred, motion.inverse, order=3)
    noisy = gain * moved[INNER] + np.random.default_rng(seed).normal(0, 0.006, SCENE[INNER].shape)
    return (255 * noisy.clip(0, 1)).round().astype(np.uint8)


def hand(degrees, shift, tilt=0.0):
    turn = transform.EuclideanTransform(rotation=np.radians(degrees), translation=shift).params
    middle = np.array([[1, 0, 150], [0, 1, 150], [0, 0, 1.0]])
    return transform.ProjectiveTransform(middle @ turn @ [[1, 0, 0], [0, 1, 0], [tilt, 0, 1]] @ np.linalg.inv(middle))


@pytest.mark.parametrize("motion", [hand(1, (9, -14), 1e-4), hand(-17, (3, 5)), hand(0, (-30, 12), -2e-4)])
def test_shift_turn_perspective_and_exposure_are_found(motion):
    pixels = [shot("motion:3", 0), shot("motion:7@50", 1, motion, gain=0.7)]
    found = register_frames([Observation(each, Scale.of(pixels[0])) for each in pixels])[1]
    places = np.array([(50, 50), (140, 50), (50, 140), (140, 140.0)])
    np.testing.assert_allclose(
        transform.ProjectiveTransform(found.homography)(places), motion(places + 54) - 54, atol=0.7
    )
    np.testing.assert_allclose([np.polyval(each, 0.35) for each in found.exposure], 0.5, atol=0.02)


def test_the_coadded_frames_are_the_scene_under_the_common_kernel():
    rng = np.random.default_rng(0)
    scene, kernels = rng.random((48, 48)), np.pad(rng.random((3, 3, 3)) ** 4, [(0, 0), (3, 3), (3, 3)])
    frames = np.array([[ndimage.convolve(scene, kernel, mode="wrap")] for kernel in kernels])
    frames, kernels, weights = (torch.tensor(each).float() for each in (frames, kernels, [0.5, 0.3, 0.2]))
    kernel = common_kernel(kernels, weights)
    together = coadd(frames, torch.ones(3, 48, 48), kernels, weights, kernel, torch.zeros(1, 48, 48))
    np.testing.assert_allclose(together[0], ndimage.convolve(scene, kernel.numpy(), mode="wrap"), atol=2e-3)


def test_a_hand_held_burst_beats_its_best_frame_with_no_ghost_and_no_stranger(psnr):
    visited = SCENE.copy()
    visited[190:220, 90:120] = 1 - visited[190:220, 90:120]
    frames = [
        shot(STREAKS[1], 1, hand(0.8, (5, -3), 5e-5), gain=0.85),
        shot(STREAKS[0], 0),
        shot("motion:5", 4, scene=data.coffee()[:300, :300] / 255),
        shot(STREAKS[2], 2, hand(-0.5, (-4, 2)), scene=visited),
        shot(STREAKS[3], 3, hand(0.3, (2, 6))),
    ]
    result, alone, sharp = (
        adpdeblur.stack(frames, **QUICK),
        adpdeblur.semiblind(frames[1], **QUICK).image / 255,
        SCENE[INNER],
    )
    weights = [each["weight"] for each in result.metrics["frames"]]
    assert (result.metrics["reference_frame"], weights[2], sum(weights)) == (2, 0, pytest.approx(1, abs=1e-3))
    assert "frame 3 is left out" in result.metrics["warnings"][0]
    np.testing.assert_allclose(result.kernel.sum((1, 2)), [1, 1, 0, 1, 1])
    assert result.metrics["loss_final"] <= result.metrics["loss_initial"]
    assert psnr(result.image / 255, sharp) > psnr(alone, sharp) + 0.3
    place = np.s_[136:166, 36:66]
    assert psnr(result.image[place] / 255, sharp[place]) > psnr(alone[place], sharp[place]) - 1


def test_one_frame_gives_what_semiblind_gives():
    frame = shot(STREAKS[0], 0)[:96, 48:144]
    np.testing.assert_array_equal(adpdeblur.stack([frame], **QUICK).image, adpdeblur.semiblind(frame, **QUICK).image)


@pytest.mark.parametrize(
    ("frames", "words"),
    [([], "no frames"), ([np.zeros((80, 90)), np.zeros((90, 80))], "frame 2 is 80×90"), ([np.zeros(9)], "signal")],
)
def test_what_is_no_burst_is_refused(frames, words):
    with pytest.raises(adpdeblur.InputError, match=words):
        adpdeblur.stack(frames)


def test_shaken_frames_do_not_smooth_a_sharp_one(psnr):
    frames = [shot(spec, seed) for seed, spec in enumerate(["identity", *STREAKS[1:]])]
    assert psnr(adpdeblur.stack(frames, **QUICK).image / 255, SCENE[INNER]) > psnr(frames[0] / 255, SCENE[INNER])
