"""A lens's colour fringes are held down, and true colours are still sharpened."""

import io

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import data

from adpdeblur.formats.header import Header
from adpdeblur.kernels import load_kernel
from adpdeblur.pipeline import restore
from adpdeblur.settings import Settings


def restore_defocused(scene, radii):
    """The input, and its result as a camera's picture."""
    planes = [ndimage.convolve(scene[..., at] ** 2.2, load_kernel(f"disk:{each}")) for at, each in enumerate(radii)]
    values = np.dstack(planes) ** (1 / 2.2) + np.random.default_rng(0).normal(0, 0.004, scene.shape)
    file = io.BytesIO()
    Image.fromarray((255 * values.clip(0, 1)).round().astype("u1")).save(file, "JPEG", quality=92)
    pixels = np.asarray(Image.open(file))
    result = restore(pixels, load_kernel("disk:4"), Settings(method="fixed"), header=Header(from_camera=True))
    return pixels / 255, result.image / 255


def colour_error(picture, scene):
    return (picture - scene).std(2).mean()


def test_colours_that_focus_apart_gain_less_than_half_the_fringes(monkeypatch):
    scene = np.dstack([data.camera()[100:228, 200:328] / 255] * 3)
    before, after = restore_defocused(scene, (3.3, 4, 4.7))
    monkeypatch.setattr("adpdeblur.restore.check.remove_fringes", lambda restored, *_: restored)
    unguarded = restore_defocused(scene, (3.3, 4, 4.7))[1]
    assert colour_error(after, scene) < (colour_error(before, scene) + colour_error(unguarded, scene)) / 2
    assert np.square(after - scene).mean() < np.square(unguarded - scene).mean() < np.square(before - scene).mean()


def test_an_edge_between_colours_of_one_grey_is_sharpened():
    is_red = np.random.default_rng(0).random((8, 8, 1)).repeat(16, 0).repeat(16, 1) < 0.5
    scene = np.where(is_red, [0.65, 0.35, 0.5], [0.35, 0.65, 0.5])
    before, after = restore_defocused(scene, (4, 4, 4))
    assert colour_error(after, scene) < 0.8 * colour_error(before, scene)
