"""Frames that SciPy has blurred and warped."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.signal import fftconvolve
from skimage import data, transform

import adpdeblur
from adpdeblur.burst.frames import Burst
from adpdeblur.burst.kernels import find_kernels
from adpdeblur.burst.merging import accumulate, coadd, common_kernel
from adpdeblur.burst.reference import register_burst
from adpdeblur.burst.registration import Registered
from adpdeblur.kernels import load_kernel
from adpdeblur.observation.observation import Observation, Scale
from adpdeblur.progress import silent
from adpdeblur.regularisers.prior import make_prior
from adpdeblur.settings import Settings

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


def registered(frames, reference=None):
    return register_burst([Observation(each, Scale.of(frames[0])) for each in frames], reference).frames


@pytest.mark.parametrize("motion", [hand(1, (9, -14), 1e-4), hand(-17, (3, 5)), hand(0, (-30, 12), -2e-4)])
def test_shift_turn_perspective_and_exposure_are_found(motion):
    pixels = [shot("motion:3", 0), shot("motion:7@50", 1, motion, gain=0.7)]
    found = registered(pixels, reference=0)[1]
    places = np.array([(50, 50), (140, 50), (50, 140), (140, 140.0)])
    np.testing.assert_allclose(
        transform.ProjectiveTransform(found.homography)(places), motion(places + 54) - 54, atol=0.7
    )
    np.testing.assert_allclose([np.polyval(each, 0.35) for each in found.exposure], 0.5, atol=0.02)


def test_noise_does_not_pass_for_sharpness():
    noisy = shot(STREAKS[1], 1) + np.random.default_rng(1).normal(0, 25, (192, 192, 3))
    frames = [noisy.clip(0, 255).astype(np.uint8), shot(STREAKS[2], 2), shot(STREAKS[0], 0)]
    assert next(iter(registered(frames))) == 2


def test_a_bracket_is_framed_by_its_middle_exposure():
    frames = [shot("motion:3", 0, gain=0.4), shot("motion:5", 1, gain=0.7), shot("motion:9", 2, gain=1.2)]
    assert next(iter(registered(frames))) == 1


def test_the_reference_holds_the_whole_subject_though_a_cut_frame_is_sharper():
    rows, columns = np.mgrid[:120, :120] - 60
    planet = (np.hypot(rows, columns) < 28) * (150 + 30 * np.sin(rows / 3) + 20 * np.cos(columns / 5))
    rng, frames = np.random.default_rng(0), []
    for drift, sigma in (-20, 1.8), (-5, 1.5), (10, 1.8), (25, 1.8), (55, 1.0):
        seen = ndimage.shift(ndimage.gaussian_filter(planet, sigma), (0, drift), order=0)
        frames.append(rng.normal(seen + 15, 3).clip(0, 255).astype(np.uint8)[..., None])
    assert list(registered(frames)) == [1, 0, 2, 3, 4]


def test_the_plain_merge_takes_each_direction_from_the_frame_that_kept_it(psnr):
    scene = data.camera()[100:228, 180:308] / 255
    frames = np.array([ndimage.uniform_filter(scene, size, mode="wrap") for size in [(1, 7), (7, 1)]])
    merged = accumulate(torch.tensor(frames[:, None]).float(), torch.ones(2, 128, 128), torch.ones(128, 128))
    assert psnr(merged[0].numpy(), scene) > max(psnr(each, scene) for each in [*frames, frames.mean(0)]) + 1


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


def test_one_frame_or_its_copies_give_what_semiblind_gives():
    frame = shot(STREAKS[0], 0)[:96, 48:144]
    alone, copies = adpdeblur.semiblind(frame, **QUICK), adpdeblur.stack([frame] * 4, reference_frame=3, **QUICK)
    np.testing.assert_array_equal(adpdeblur.stack([frame], **QUICK).image, alone.image)
    np.testing.assert_array_equal(copies.image, alone.image)
    assert [each["weight"] for each in copies.metrics["frames"]] == [0, 0, 1, 0]


@pytest.mark.parametrize("number", [0, 3, 1.5, "1"])
def test_a_reference_that_is_no_frame_is_refused(number):
    with pytest.raises(adpdeblur.InputError, match="from 1 to 2"):
        adpdeblur.stack(np.zeros((2, 80, 80)), reference_frame=number)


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


def test_sharp_frames_lose_their_noise_in_every_place():
    scene, rng = SCENE[60:188, 90:218], np.random.default_rng(0)
    blurs = [(0, 0, 0)] * 4 + [(0, 2, 0)]
    frames = [rng.normal(255 * ndimage.gaussian_filter(scene, blur), 10).clip(0, 255).astype("u1") for blur in blurs]
    result = adpdeblur.stack(frames, reference_frame=1, **QUICK)
    before, after = (
        ((each - 255 * scene) ** 2).reshape(4, 32, 4, -1).mean((1, 3)) for each in (frames[0], result.image)
    )
    assert (after < 0.6 * before).all()


def test_a_place_whose_kernels_are_wider_than_the_common_one_gets_no_louder_noise():
    noise = torch.randn(4, 1, 64, 64, generator=torch.Generator().manual_seed(0))
    kernels = torch.tensor(load_kernel("gaussian:1")).float().expand(4, -1, -1)
    common = torch.tensor(load_kernel("gaussian:0.5")).float()
    together = coadd(noise, torch.ones(4, 64, 64), kernels, torch.full((4,), 0.25), common, torch.zeros(1, 64, 64))
    assert together.std() < 1.25 * noise.mean(0).std()


def test_a_frame_whose_streak_is_too_long_for_its_kernel_is_left_out():
    streaks = [ndimage.uniform_filter(SCENE, size)[INNER] for size in [(1, 1, 1), (5, 1, 1), (1, 45, 1)]]
    frames = [Registered.itself(Observation(each, Scale.of(streaks[0]))) for each in streaks]
    prior = make_prior(Settings(regulariser="tv")).for_coarse_solve()
    weights = find_kernels(Burst(frames, frames[0], 1, 0.005), prior, silent).weights[0, 0]
    assert (weights > 0).tolist() == [True, True, False]
