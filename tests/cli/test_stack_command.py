"""`stack` on the files of instruments, with frames whose light is known."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scipy import ndimage

from adpdeblur.formats import read_picture
from adpdeblur.jobs.storage import hidden_name

SKY, SIDE = 300, 128
STARS = [(y + x % 7, x + y % 5) for y in (24, 60, 96) for x in (22, 50, 78, 104)]


def stars(shift, seed, peak=4000):
    rows, columns = np.mgrid[:SIDE, :SIDE] - np.reshape(shift, (2, 1, 1))
    light = sum(peak * np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / (2 * 1.8**2)) for y, x in STARS)
    return np.random.default_rng(seed).poisson(SKY + light).astype(np.uint16)


def test_star_frames_keep_their_light_and_lose_their_hot_pixels_and_cosmic_rays(adpdeblur):
    for index in range(5):
        frame = stars((1.7 * index, -2.3 * index), index)
        frame[44, 40] = frame[82, 90] = 9000
        frame[112, 30:40] += np.uint16(5000 * (index == 3))
        fits.writeto(f"{index}.fits", frame, fits.Header({"OBJECT": f"field {index}"}))
    record = adpdeblur("stack", *(f"{index}.fits" for index in range(5)), "--reference-frame", "1").record
    result, header = fits.getdata(record["output"], header=True)
    assert (header["OBJECT"], record["noise_model"]["kind"]) == ("field 0", "photon")

    is_sky = np.ones(result.shape, bool)
    for y, x in STARS:
        around = np.s_[y - 7 : y + 8, x - 7 : x + 8]
        is_sky[around] = False
        assert (result[around] - float(SKY)).sum() == pytest.approx(4000 * 2 * np.pi * 1.8**2, rel=0.03)
        assert result[y, x] > SKY + 4000
    assert SKY - 60 < result.min() <= result[is_sky].max() < SKY + 60


@pytest.mark.parametrize("is_ome", [False, True])
def test_channels_stay_apart_and_the_description_is_of_one_frame(adpdeblur, is_ome):
    dyes = [stars((0, 0), 0), stars((10, 10), 1, peak=1000)]
    series = np.array([[np.roll(dye, time, 1) for dye in dyes] for time in range(3)])
    if is_ome:
        metadata = {"axes": "TCYX", "PhysicalSizeX": 0.25, "PhysicalSizeY": 0.25}
        tifffile.imwrite("a.tif", series, ome=True, metadata=metadata)
    else:
        tifffile.imwrite("a.tif", series, imagej=True, resolution=(4, 4), metadata={"axes": "TCYX", "unit": "um"})
    record = adpdeblur("stack", "a.tif", "--reference-frame", "2", "--amount", "0").record
    with tifffile.TiffFile(record["output"]) as file:
        assert (file.series[0].axes, len(record["frames"])) == ("CYX", 3)
        smooth = [ndimage.uniform_filter(each * 1.0, (1, 3, 3)) for each in (file.asarray(), series[1])]
    np.testing.assert_allclose(*smooth, rtol=0.05)
    assert read_picture(record["output"]).scenes[0].voxel[1:] == (0.25, 0.25)


def test_a_series_becomes_one_page_with_its_pixel_size_and_a_killed_run_leaves_nothing(adpdeblur):
    series = np.array([stars((time, 0), time) for time in range(3)])
    tifffile.imwrite("a.tif", series, imagej=True, resolution=(4, 4), metadata={"axes": "TYX", "unit": "um"})
    leftover = hidden_name(Path("out.tif"), "-0a1b2c3d.part")
    leftover.touch()
    adpdeblur("stack", "a.tif", "-o", "out.tif", "--reference-frame", "3", "--amount", "0")
    with tifffile.TiffFile("out.tif") as file:
        facts = file.imagej_metadata
        assert (facts["images"], facts.get("frames"), facts["unit"]) == (1, None, "um")
        assert file.pages[0].resolution == (4, 4)
    assert not leftover.exists()


def test_a_series_of_volumes_is_refused(adpdeblur):
    tifffile.imwrite("a.tif", np.zeros((2, 5, 16, 16), np.uint16), imagej=True, metadata={"axes": "TZYX"})
    assert "a.tif: holds 2 volumes of 5 planes" in adpdeblur("stack", "a.tif").stderr
