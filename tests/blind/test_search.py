"""The search, on pictures blurred by SciPy with kernels made here."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.signal import correlate, fftconvolve
from skimage import data

import adpdeblur
from adpdeblur.blind import uniform
from adpdeblur.kernels import load_kernel
from adpdeblur.pipeline import restore
from adpdeblur.settings import Settings

SCENE = data.astronaut()[20:200, 130:310] / 255


def path_kernel(rows, columns, size):
    fine = np.histogram2d(rows, columns, bins=5 * size, range=[[-size / 2, size / 2]] * 2)[0]
    kernel = ndimage.gaussian_filter(fine, 1.5).reshape(size, 5, size, 5).sum((1, 3))
    return kernel / kernel.sum()


def line(length, degrees):
    along = np.linspace(-length / 2, length / 2, 2000)
    return path_kernel(-along * np.sin(np.radians(degrees)), along * np.cos(np.radians(degrees)), 21)


def hook():
    time = np.linspace(0, 1, 2000) ** 1.5
    rows, columns = 7 * np.sin(4 * time), 11 * time
    return path_kernel(rows - rows.mean(), columns - columns.mean(), 21)


def disk(radius):
    fine = (np.arange(15 * 8) + 0.5) / 8 - 7.5
    kernel = (np.hypot(fine[:, None], fine) <= radius).reshape(15, 8, 15, 8).sum((1, 3))
    return kernel / kernel.sum()


def bell(sigma):
    return ndimage.gaussian_filter(np.pad([[1.0]], 8), sigma, mode="constant")


def shot(kernel, scene=SCENE):
    blurred = fftconvolve(scene, kernel[..., None], "valid", axes=(0, 1))
    blurred += 0.008 * np.random.default_rng(0).standard_normal(blurred.shape)
    return np.round(blurred.clip(0, 1) * 255).astype(np.uint8)


def find(pixels, guess=None, max_size=None, **options):
    settings = Settings(vary="none", method="fixed", amount=0, kernel_size=max_size, noise_model="white")
    result = restore(pixels, guess, settings, search=True, **options)
    facts = result.metrics
    found = SimpleNamespace(
        kernel=result.kernel, warnings=facts["warnings"], **facts["found"], candidates=facts["candidates"]
    )
    assert found.kernel.dtype == np.float64
    assert found.kernel.sum() == pytest.approx(1)
    json.dumps(found.candidates, allow_nan=False)
    return found


def likeness(found, truth):
    """The correlation at the best shift, over the frequencies that a noisy picture can tell."""
    found, truth = (ndimage.gaussian_filter(np.pad(kernel, 4), 0.7) for kernel in (found, truth))
    return correlate(found, truth).max() / np.linalg.norm(found) / np.linalg.norm(truth)


def test_a_wrong_streak_is_corrected_and_its_spec_gives_the_kernel_back():
    found = find(shot(line(13, 60)), line(9, 45))
    length, angle = map(float, found.spec.split("+")[0].removeprefix("motion:").split("@"))
    assert length == pytest.approx(13, abs=0.5)
    assert angle == pytest.approx(60, abs=2)
    np.testing.assert_array_equal(load_kernel(found.spec), found.kernel)


def test_a_right_guess_stays():
    guess = np.eye(6) / 6  # an even size, whose origin is not its middle
    found = find(shot(guess), guess)
    np.testing.assert_array_equal(found.kernel, guess)
    assert not found.warnings


def test_extra_softness_is_added_to_a_guess():
    truth = fftconvolve(hook(), bell(1.3))
    found = find(shot(truth), hook())
    assert found.kind == "softened guess"
    assert likeness(found.kernel, truth) > 0.99


def test_a_gaussian_guess_that_is_too_wide_is_narrowed():
    found = find(shot(bell(1.4)), bell(2.4))
    assert likeness(found.kernel, bell(1.4)) > 0.99


def test_defocus_is_found_without_a_guess():
    found = find(shot(disk(4.5)), max_size=21)
    assert found.kind == "disk"
    assert float(found.spec.split("+")[0].removeprefix("disk:")) == pytest.approx(4.5, abs=0.15)


@pytest.mark.parametrize("spec", ["pentagon:7@20", "pentagon:7@56"])
def test_an_aperture_is_found_the_right_way_up(spec):
    found = find(shot(load_kernel(spec), data.astronaut()[:320, 100:420] / 255), load_kernel("disk:6"), max_size=21)
    assert found.spec.startswith(spec[:4])
    assert likeness(found.kernel, load_kernel(spec)) > 0.99
    np.testing.assert_array_equal(load_kernel(found.spec), found.kernel)


def test_a_mirror_lens_is_found():
    assert find(shot(load_kernel("ring:6,0.5")), max_size=21).spec.startswith("ring")


def test_shake_is_found_the_right_way_round_and_centred():
    reports = []
    found = find(shot(hook()), max_size=25, report=reports.append)
    assert found.spec is None
    assert likeness(found.kernel, hook()) > 0.95 > likeness(found.kernel[::-1, ::-1], hook())
    assert np.abs(np.array(ndimage.center_of_mass(found.kernel)) - len(found.kernel) // 2).max() <= 0.55
    shares = [report.share for report in reports]
    assert shares == sorted(shares)
    assert shares[-1] > 0.7


def test_the_size_bound_holds_and_the_search_repeats_exactly_in_inference_mode():
    pixels = shot(hook())[:100, :100]
    found = find(pixels, max_size=9)
    assert all(max(each["size"]) <= 9 for each in found.candidates if each["kind"] == "free-form")
    with torch.inference_mode():
        assert find(pixels, max_size=9).candidates == found.candidates


@pytest.mark.parametrize("name", ["camera", "brick"])
def test_a_sharp_picture_is_left_alone(name):
    picture = data.camera()[80:200, 180:300, None] if name == "camera" else data.brick()[:160, :160, None]
    np.testing.assert_array_equal(adpdeblur.semiblind(picture, vary="none").image, picture)


def test_missing_and_masked_pixels_do_not_mislead():
    pixels = (shot(line(11, 150)) / 255 * 3000 + 500).astype(np.float32)
    pixels[30:50, 40:70] = np.nan
    mask = np.ones(pixels.shape[:2], bool)
    mask[110:, 110:] = False
    pixels[110::2, 110:] = 500  # sharp stripes under the mask
    assert likeness(find(pixels, line(8, 135), mask=mask).kernel, line(11, 150)) > 0.97


@pytest.mark.parametrize(
    "pixels",
    [
        np.zeros((1, 1, 1), np.uint8),
        shot(bell(1))[:20],
        np.full((64, 64, 3), 255, np.uint8),
        np.full((64, 64, 1), np.nan, np.float32),
        np.random.default_rng(0).normal(0.5, 0.05, (96, 96, 1)),
    ],
    ids=["one pixel", "strip", "white", "all missing", "noise"],
)
def test_without_detail_it_warns_and_changes_nothing(pixels):
    blind, guided = find(pixels), find(pixels, bell(1))
    assert blind.kernel.tolist() == [[1]]
    np.testing.assert_array_equal(guided.kernel, bell(1))
    assert blind.warnings
    assert guided.warnings


@pytest.mark.parametrize("length, looks", [(15, 0), (45, 1)])
def test_a_short_blur_spares_the_look_for_a_long_one(monkeypatch, length, looks):
    calls = []
    monkeypatch.setattr(uniform, "estimate_coarsely", lambda *arguments: calls.append(arguments))
    pixels = shot(load_kernel(f"motion:{length}@30"), data.astronaut()[:300, 80:380] / 255)
    found = find(pixels)
    assert len(calls) == looks
    assert found.kind == "streak" and float(found.spec.split(":")[1].split("@")[0]) == pytest.approx(length, abs=1)
