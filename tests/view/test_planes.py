"""Stacks, signals, transparency and linear light, as the page gets them."""

import base64
import io

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from scipy.ndimage import gaussian_filter

from adpdeblur.formats import Picture
from adpdeblur.view.planes import Plane, fit_levels, render, trace


def pixels_of(image):
    content = image if isinstance(image, bytes) else base64.b64decode(image.partition(",")[2])
    return np.array(Image.open(io.BytesIO(content)))


def original(client, name, described):
    body = {"position": described["position"], "levels": described["shading"]["levels"]}
    return pixels_of(client.post(name, "original", body))


def test_each_channel_of_a_stack_has_its_own_levels_and_they_hold_the_result(view):
    random = np.random.default_rng(0)
    spots = gaussian_filter((random.random((2, 6, 32, 32)) < 0.004) * 8000.0, (0, 1, 1.5, 1.5))
    stack = random.poisson(np.stack([spots + 10, 20 * spots + 3000], 2)).astype(np.uint16)
    tifffile.imwrite("cells.tif", stack, imagej=True, metadata={"axes": "TZCYX"})
    client = view("cells.tif", kernel="gaussian:1,1.5,1.5", voxel="1,1,1")
    axes = client.post("cells.tif", "select")["axes"]
    assert [(axis["label"], axis["count"]) for axis in axes] == [("Channel", 2), ("Depth", 6), ("Time", 2)]
    for channel in (0, 1):
        described = client.change("cells.tif", position={"channel": channel, "depth": 3, "time": 1})
        made = client.post("cells.tif", "preview")
        for shown in (original(client, "cells.tif", described), pixels_of(made["image"])):
            assert (shown == 255).mean() < 0.01
            assert shown.max() > 100

    levels = {"black": 3000, "white": 3255, "curve": "straight"}
    described = client.change("cells.tif", levels={"0/1": levels})
    expected = np.clip(stack[1, 3, 1].astype(int) - 3000, 0, 255)
    np.testing.assert_array_equal(original(client, "cells.tif", described), expected)
    assert client.change("cells.tif", position={"channel": 0})["shading"]["levels"] != levels


def test_a_bare_stack_under_a_3d_kernel_opens_in_its_middle_and_its_result_is_not_burnt_out(view):
    balls = np.zeros((8, 32, 32))
    balls[4, 4::8, 4::8] = 1
    light = gaussian_filter(balls, (1, 2, 2))
    stack = 20 * np.random.default_rng(0).poisson(50 + 2800 * light / light.max())
    tifffile.imwrite("bare.tif", stack.astype(np.uint16), metadata=None)
    client = view("bare.tif", searches=True, kernel="gaussian:1,2,2")
    described = client.post("bare.tif", "select")
    assert (described["axes"][0]["label"], described["position"]["depth"]) == ("Depth", 4)
    made = client.post("bare.tif", "preview")
    assert made["shading"]["levels"]["white"] > 65535
    assert (pixels_of(made["image"]) == 255).mean() < 0.01


def test_pages_of_different_sizes_each_show_their_own_blur(view, picture):
    soft, tiny = Image.open(picture("soft.png", size=(96, 80))), Image.open(picture("tiny.png", size=(24, 20)))
    tiny.save("pages.tif", save_all=True, append_images=[soft])
    client, blurs = view("pages.tif", searches=True), []
    for depth, size in enumerate([(24, 20), (96, 80)]):
        client.change("pages.tif", position={"depth": depth}, box=[10, 10, 70, 60])
        blurs += client.post("pages.tif", "find")["blurs"]
        assert pixels_of(client.post("pages.tif", "preview")["image"]).shape[:2] == (min(size[1], 60), min(size[0], 70))
    assert [blur["words"] == "no measurable blur" for blur in blurs] == [True, False]


def test_a_signal_is_plotted_before_and_after(view):
    signal = gaussian_filter(np.repeat([0.2, 0.8, 0.3], 30), 2)
    np.save("line.npy", signal)
    client = view("line.npy", kernel="gaussian:2")
    places, values = client.change("line.npy", box=[20, 0, 30, 1])["trace"]
    assert (places, values) == (list(range(20, 50)), signal[20:50].tolist())
    after = client.post("line.npy", "preview")["trace"][1]
    client.export("line.npy")
    assert after == pytest.approx(np.load("deblurred/line.npy")[20:50])


def test_a_long_signal_keeps_its_narrowest_peak():
    signal = np.zeros(1_000_000)
    signal[123_457] = 5
    places, values = trace(signal, 0)
    assert len(values) < 10_000
    assert places[values.index(5)] == pytest.approx(123_457, abs=1000)


def shown(picture):
    plane = Plane.at(picture)
    return np.array(render(plane.select(plane.page.pixels), plane.page, fit_levels(plane, plane.samples())))


def test_a_photograph_is_shown_as_it_is_with_its_transparency():
    pixels = np.random.default_rng(0).integers(0, 256, (8, 8, 4), np.uint8)
    np.testing.assert_array_equal(shown(Picture.from_array(pixels)), pixels)


def test_linear_light_is_shown_through_the_curve_of_srgb():
    light = np.array([[0, 0.18, 0.5, 1]], np.float32)
    assert shown(Picture(Picture.from_array(light).pages, "exr")).tolist() == [[0, 118, 188, 255]]


def test_measured_data_show_their_outcome_their_points_and_a_residual_of_noise(view):
    random = np.random.default_rng(1)
    places = [(y + random.integers(6), x + random.integers(6)) for y in range(14, 110, 28) for x in range(14, 110, 28)]
    sky = np.zeros((128, 128))
    sky[tuple(np.transpose(places))] = 40_000
    fits.writeto("stars.fits", random.poisson(gaussian_filter(sky, 1.6) + 200).astype(np.float32))
    client = view("stars.fits", searches=True)
    client.ask("GET", f"{client.path('stars.fits')}/thumbnail")
    assert client.pictures()["stars.fits"]["verdict"] == "measured"
    shown = original(client, "stars.fits", client.post("stars.fits", "select"))
    used = [point for point in client.post("stars.fits", "find")["points"] if point["used"]]
    assert len(used) > 8
    assert all(shown[round(point["y"]), round(point["x"])] > 240 for point in used)
    made = client.post("stars.fits", "preview")
    assert made["outcome"] == "restored"
    assert made["residual"]["reach"] == pytest.approx(4 * 200**0.5, rel=0.25)
    assert np.median(pixels_of(made["residual"]["image"])) == pytest.approx(128, abs=8)
