"""The gate: the plain command at its defaults, through the real judge, on small pictures that SciPy has blurred."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from scipy.signal import correlate, fftconvolve
from skimage import data

from adpdeblur.cli.app import run

SIDE, RIM = 144, 10
SCENES = {
    "astronaut": (20, 130),
    "coffee": (100, 160),
    "chelsea": (60, 110),
    "camera": (90, 170),
    "rocket": (240, 230),
    "brick": (100, 100),
    "page": (15, 110),
    "coins": (30, 60),
}
LEAST_MEAN_GAIN, MOST_HARM = 5.0, 0.3  # in dB
LEAST_RIGHT = 27  # of the 30 kernels


def path(rows, columns):
    edges = [[-RIM - 0.5, RIM + 0.5]] * 2
    fine = np.histogram2d(rows - rows.mean(), columns - columns.mean(), 5 * (2 * RIM + 1), edges)[0]
    return ndimage.gaussian_filter(fine, 1.5).reshape(2 * RIM + 1, 5, -1, 5).sum((1, 3))


def random_kernel(kind, rng):
    time, rows, columns = np.linspace(0, 1, 2000), *np.ogrid[-RIM : RIM + 1, -RIM : RIM + 1]
    turn = np.exp(1j * rng.uniform(0, np.pi))
    if kind == "streak":
        points = rng.uniform(7, 14) * time * turn
    elif kind == "shake":
        points = (rng.uniform(8, 12) * time + 1j * rng.uniform(3, 6) * np.sin(rng.uniform(3, 5) * time)) * turn
    elif kind == "disk":
        return (rng.uniform(2.5, 5) + 0.5 - np.hypot(rows, columns)).clip(0, 1)
    else:
        sigma = rng.uniform(1.2, 2) if kind == "gaussian" else 0.01
        return np.exp(-(rows**2 + columns**2) / (2 * sigma**2))
    return path(points.imag, points.real)


class Case(NamedTuple):
    name: str
    is_sharp: bool
    gain: float  # in dB
    likeness: float  # of the found kernel and the true one


def error_at_best_shift(picture, sharp):
    """A picture does not show where a shake's origin lies."""
    shifts = [(down, right, 0) for down in np.arange(-1, 1.1, 0.5) for right in np.arange(-1, 1.1, 0.5)]
    errors = (
        ndimage.shift(picture.mean(2, keepdims=True), by, mode="mirror") - sharp.mean(2, keepdims=True) for by in shifts
    )
    return min(np.square(error[4:-4, 4:-4]).mean() for error in errors) + 2e-5


def restore(number, folder):
    """Every third picture comes from a camera, which blurs light and saves a JPEG."""
    rng = np.random.default_rng(number)
    kind, scene = ("streak", "disk", "shake", "gaussian", "none")[number % 5], list(SCENES)[number % len(SCENES)]
    (top, left), is_camera = SCENES[scene], number % 3 == 2
    wide = np.atleast_3d(getattr(data, scene)())[top : top + SIDE + 2 * RIM, left : left + SIDE + 2 * RIM] / 255
    kernel, gamma = random_kernel(kind, rng), 2.2 if is_camera else 1
    blurred = fftconvolve(wide**gamma, kernel[..., None] / kernel.sum(), "valid", axes=(0, 1)).clip(0) ** (1 / gamma)
    blurred += rng.uniform(0.003, 0.012) * rng.standard_normal(blurred.shape)
    source = folder / f"{number}.{'jpg' if is_camera else 'png'}"
    Image.fromarray((255 * blurred.clip(0, 1)).round().astype(np.uint8).squeeze()).save(source, quality=92)

    with redirect_stdout(io.StringIO()) as line, redirect_stderr(io.StringIO()):
        assert run([str(source), "--out-dir", str(folder / "out")]) == 0
    pictures = (np.atleast_3d(Image.open(name)) / 255 for name in (source, json.loads(line.getvalue())["output"]))
    before, after = (error_at_best_shift(each, wide[RIM:-RIM, RIM:-RIM]) for each in pictures)
    found = np.atleast_3d(np.load(folder / f"out/{number}.kernel.npy")).mean(2)
    found, true = (ndimage.gaussian_filter(np.pad(each, 4), 0.7) for each in (found, kernel))
    likeness = correlate(found, true).max() / np.linalg.norm(found) / np.linalg.norm(true)
    return Case(f"{number}: {scene} under {kind}", kind == "none", 10 * np.log10(before / after), likeness)


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    folder = tmp_path_factory.mktemp("defaults")
    return [restore(number, folder) for number in range(30)]


pytestmark = pytest.mark.timeout(600)  # the first test waits for all the cases


def test_blurred_pictures_gain(cases):
    assert np.mean([case.gain for case in cases if not case.is_sharp]) > LEAST_MEAN_GAIN


def test_the_right_blur_is_picked(cases):
    assert sum(case.likeness > 0.9 for case in cases) >= LEAST_RIGHT


def test_no_picture_is_harmed(cases):
    assert [case for case in cases if case.gain < -MOST_HARM] == []
