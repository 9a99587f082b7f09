"""A photograph's outcome is true of its result, and what is sharp or not improved stays as it was."""

import io
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFilter
from scipy import ndimage
from skimage import data

import adpdeblur
from adpdeblur import pipeline
from adpdeblur.blind.candidates import Candidate, Description, Evidence, no_blur, uniform
from adpdeblur.blind.selection import select
from adpdeblur.formats.header import Header
from adpdeblur.formats.srgb import decode_srgb
from adpdeblur.kernels import load_kernel

SCENE = data.astronaut()[20:180, 130:290].mean(2) / 255


def photograph(scene):
    return (255 * (scene + np.random.default_rng(0).normal(0, 0.004, scene.shape))).clip(0, 255).round().astype("u1")


def blur(scene, spec):
    return ndimage.convolve(scene, load_kernel(spec), mode="mirror")


def error(picture, sharp):
    return np.square(picture / 255 - sharp).mean()


def test_a_soft_background_is_sharpened_only_when_asked():
    behind = data.coffee()[100:260, 160:320].mean(2) / 255
    picture = photograph(np.hstack([SCENE[:, 20:120], blur(behind, "disk:3")]))
    kept, asked = (adpdeblur.semiblind(picture, background=wanted) for wanted in (False, True))
    assert (kept.metrics["verdict"], kept.metrics["outcome"]) == ("sharp", "sharp")
    np.testing.assert_array_equal(kept.image, picture)
    assert asked.metrics["outcome"] == "restored"
    assert all("vary" in each for each in asked.metrics["candidates"] if each["chosen"])  # no kernel for all of it
    assert error(asked.image[:, 110:], behind[:, 10:]) < 0.7 * error(picture[:, 110:], behind[:, 10:])


@pytest.mark.parametrize(("given", "outcome"), [("disk:4", "restored"), ("gaussian:0.8", "partly")])
def test_blur_that_is_left_is_said(given, outcome):
    result = adpdeblur.deblur(photograph(blur(SCENE, "disk:4")), given, method="fixed")
    assert result.metrics["outcome"] == outcome


def test_a_result_that_is_not_clearly_better_stays_a_candidate(monkeypatch):
    picture = photograph(blur(SCENE, "motion:9@30"))
    monkeypatch.setattr("adpdeblur.blind.rules.SURE", 1.01)
    withheld = adpdeblur.semiblind(picture, vary="none")
    np.testing.assert_array_equal(withheld.image, picture)
    assert (withheld.metrics["outcome"], withheld.metrics["confidence"]) == ("unchanged", 0)
    assert "--candidate 1" in withheld.metrics["warnings"][0]
    picked = adpdeblur.semiblind(picture, reuse=withheld, candidate=withheld.metrics["withheld"])
    assert picked.metrics["outcome"] == "restored"
    assert error(picked.image, SCENE) < error(picture, SCENE) / 2


def test_a_blurred_picture_is_not_called_sharp_because_a_result_only_smooths(monkeypatch):
    file = io.BytesIO()
    Image.fromarray(photograph(blur(SCENE, "motion:9@30"))).save(file, "JPEG", quality=70)
    monkeypatch.setattr("adpdeblur.restore.outcome.only_smooths", lambda *_: True)
    metrics = adpdeblur.semiblind(np.asarray(Image.open(file)), vary="none").metrics
    assert (metrics["verdict"], metrics["outcome"]) == ("blurred", "unchanged")


def test_layers_leave_a_lit_sign_white():
    light = 0.3 * SCENE
    light[50:110, 40:120][::12] = light[50:110, 40:120][1::12] = 9
    picture = photograph(blur(light, "motion:11@70"))
    is_white = ndimage.binary_erosion(picture == 255, np.ones((3, 3)))
    assert is_white.sum() > 1000
    assert (adpdeblur.semiblind(picture, vary="layers").image[is_white] > 245).mean() > 0.99


def test_layers_leave_a_cameras_caption_as_it_was():
    picture = photograph(0.4 * blur(SCENE, "disk:2.5"))
    letters = Image.new("1", (54, 12))
    ImageDraw.Draw(letters).text((2, 0), "HC55 HY", 1)
    picture[-36:] = 255 * np.asarray(letters).repeat(3, 0).repeat(3, 1)[:, :160]
    result = adpdeblur.semiblind(picture, vary="layers").image
    assert np.abs(result[-34:].astype(int) - picture[-34:]).max() < 10
    assert error(result[:120], 0.4 * SCENE[:120]) < 0.7 * error(picture[:120], 0.4 * SCENE[:120])


@pytest.mark.parametrize(("verdict", "kind"), [("blurred", "free-form"), ("sharp", "guess")])
def test_a_guess_lets_no_other_kernel_loose_on_a_sharp_picture(verdict, kind):
    rated = [
        Candidate(uniform(load_kernel("disk:2")), Description(name, name), expected_gain=gain)
        for name, gain in [("free-form", 2.0), ("guess", 1.0)]
    ]
    trials = SimpleNamespace(histogram=SimpleNamespace(verdict=verdict, motion=1), rate=list)
    assert [each.kind for each in select(trials, [no_blur(), *rated], "auto", motion_only=False)[0]] == [kind]


def test_a_kernel_does_not_smooth_the_texture_of_a_sharp_picture_away():
    scene = Image.fromarray(data.coffee()).reduce(2).crop((50, 10, 250, 190)).filter(ImageFilter.UnsharpMask(1, 100, 0))
    gravel = np.random.default_rng(0).normal(0, 12, (180, 200, 1))
    file = io.BytesIO()
    Image.fromarray((np.asarray(scene) + gravel).clip(0, 255).astype("u1")).save(file, "JPEG", quality=95)
    picture = np.asarray(Image.open(file))
    result = adpdeblur.deblur(picture, "gaussian:0.8")
    np.testing.assert_array_equal(result.image, picture)
    assert result.metrics["outcome"] == "sharp"
    assert "only smooth" in result.metrics["warnings"][-1]
    assert not np.array_equal(adpdeblur.deblur(picture, "gaussian:0.8", noise=0.05).image, picture)


@pytest.mark.parametrize(("gain", "vary"), [(1.2, "shake"), (0.5, "none")])
def test_a_turn_that_the_spectra_show_needs_only_a_fair_trial(gain, vary):
    kernel = uniform(load_kernel("motion5"))
    rated = [
        Candidate(kernel, Description("free-form", "one kernel"), expected_gain=2.0),
        Candidate(kernel, Description("free-form", "a turn"), expected_gain=gain, field=Mock(kind="shake")),
    ]
    trials = SimpleNamespace(histogram=None, rate=list)
    assert select(trials, [no_blur(), *rated], "auto", motion_only=False)[0][0].vary == vary


@pytest.mark.parametrize(("trails", "kind"), [(1.8, "free-form"), (0, "disk")])
def test_a_shake_that_light_streaks_show_needs_only_a_fair_trial(trails, kind):
    kernel, evidence = uniform(load_kernel("motion5")), Evidence(trail_log_ratio=trails)
    rated = [
        Candidate(kernel, Description("free-form", "a path"), evidence=evidence, expected_gain=0.6),
        Candidate(kernel, Description("disk", "defocus"), expected_gain=1.0),
    ]
    trials = SimpleNamespace(histogram=None, rate=list)
    assert select(trials, [no_blur(), *rated], "auto", motion_only=False)[0][0].kind == kind


def test_linear_light_is_read_as_its_developed_picture_is():
    developed = photograph(0.7 * blur(SCENE, "disk:2")) / 255
    of_light = pipeline.inspect(decode_srgb(developed), header=Header(is_linear_light=True))
    assert of_light["sharpness"] == pytest.approx(pipeline.inspect(developed)["sharpness"], abs=0.01)


MISLED = pytest.mark.xfail(strict=True, reason="the spectrum of the modules passes for that of a shorter streak")


@pytest.mark.parametrize(("seed", "spec"), [(2, "motion:17@0"), pytest.param(1, "motion:14@90", marks=MISLED)])
def test_a_streak_of_light_over_a_code_is_undone(seed, spec):
    modules = np.pad(np.random.default_rng(seed).random((25, 25)) < 0.5, 3, constant_values=True)
    code = 0.12 + 0.7 * modules.repeat(6, 0).repeat(6, 1)
    picture = photograph(blur(code**2.2, spec) ** (1 / 2.2))
    assert error(adpdeblur.semiblind(picture).image, code) < error(picture, code) / 3


@pytest.mark.parametrize(
    ("sharpest", "motion", "kind"),
    [(2, 0.3, "disk"), (2, 0.9, "free-form"), (12, 0.3, "free-form"), (9, 0.05, "disk")],
)
def test_a_long_shake_cannot_leave_a_part_nearly_in_focus(sharpest, motion, kind):
    rated = [
        Candidate(uniform(load_kernel(spec)), Description(name, name), expected_gain=gain)
        for spec, name, gain in [("motion:25@40", "free-form", 2.0), ("disk:2", "disk", 1.0)]
    ]
    histogram = SimpleNamespace(verdict="unsure", motion=motion, subject_length=sharpest)
    trials = SimpleNamespace(histogram=histogram, rate=list)
    assert select(trials, [no_blur(), *rated], "auto", motion_only=False)[0][0].kind == kind
