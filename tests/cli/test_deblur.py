import json
import os
import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.formats import makers

RESULTS_PAGE = (Path(__file__).parents[2] / "docs/results.md").read_text(encoding="utf-8")


def test_the_main_job_writes_four_files_and_a_sharper_picture(adpdeblur, picture, snapshot):
    picture("photo.png", size=(96, 96), corner=(100, 70))
    picture("sharp.png", "chelsea.png", size=(96, 96), corner=(100, 70))
    outcome = adpdeblur("deblur", "photo.png", "--kernel", "motion5", "--reference", "sharp.png")

    assert outcome.status == 0
    assert sorted(snapshot("deblurred")) == ["photo.json", "photo.kernel.npy", "photo.kernel.png", "photo.png"]
    assert outcome.record["psnr"] > outcome.record["psnr_input"] + 2
    assert np.load("deblurred/photo.kernel.npy").sum() == pytest.approx(1)
    stored = json.loads(Path("deblurred/photo.json").read_text())
    history = stored.pop("history")
    assert len(history) == stored["upper_steps"] + 1
    assert stored == outcome.record | {"reusable": stored["reusable"]}
    assert {*stored, *history[0]} - set(re.findall(r"`(\w+)`", RESULTS_PAGE)) == set()


def test_semiblind_saves_a_kernel_that_deblur_takes(adpdeblur, picture):
    picture("first.png", "coffee_disk.png", size=(96, 96), corner=(220, 180))
    found = adpdeblur("semiblind", "first.png", "--kernel", "disk:3", "--method", "fixed")
    assert found.record["found"]["words"] in found.stderr
    assert found.record["candidates"]

    picture("second.png", "coffee_disk.png")
    reused = adpdeblur("deblur", "second.png", "--kernel", "deblurred/first.kernel.npy", "--method", "fixed")
    assert reused.statuses == ["ok"]


def test_output_puts_the_other_results_beside_it(deblur, picture, snapshot):
    deblur(picture("a.png"), "-o", "new/b.v2.TIFF")
    assert sorted(snapshot("new")) == ["b.v2.TIFF", "b.v2.json", "b.v2.kernel.npy", "b.v2.kernel.png"]
    assert tifffile.imread("new/b.v2.TIFF").shape == (24, 32, 3)


@pytest.mark.parametrize(
    ("name", "flags", "expected"), [("a.JPEG", [], "a.JPEG"), ("a.png", ["--format", ".WebP"], "a.webp")]
)
def test_the_suffix_follows_the_input_or_the_format(deblur, picture, name, flags, expected):
    assert Path(deblur(picture(name), *flags).record["output"]) == Path("deblurred", expected)


def test_a_wrong_suffix_is_not_passed_on(deblur, picture):
    picture("a.png").rename("a.jpg")
    assert Path(deblur("a.jpg").record["output"]).name == "a.png"


def test_region_crops_the_picture_and_the_reference(deblur, picture, pixels):
    source = picture("a.png")
    outcome = deblur(source, "--region", "4,2,20,10", "--amount", 0, "--reference", source)
    assert np.array_equal(pixels("deblurred/a.png"), pixels(source)[2:12, 4:24])
    assert outcome.record["ssim"] == pytest.approx(1)


def test_pages_are_restored_one_by_one(deblur, picture, pixels):
    pages = [pixels(picture(name)) for name in ("one.png", "two.png")]
    tifffile.imwrite("stack.tif", np.stack(pages), photometric="rgb")
    outcome = deblur("stack.tif", "two.png")
    assert len(outcome.records[0]["pages"]) == 2
    assert "history" not in outcome.stdout
    assert np.array_equal(tifffile.imread("deblurred/stack.tif")[1], pixels("deblurred/two.png"))


def test_alpha_comes_back(deblur, picture, pixels):
    alpha = np.tile(np.arange(32, dtype=np.uint8) * 8, (24, 1))
    Image.fromarray(np.dstack([pixels(picture("a.png")), alpha])).save("a.png")
    deblur("a.png")
    assert np.array_equal(pixels("deblurred/a.png")[..., 3], alpha)


def test_a_signal_goes_through_blur_and_deblur(adpdeblur):
    np.savetxt("steps.csv", np.repeat([0.0, 1.0, 0.3, 0.8], 40))
    flags = ["--kernel", "gaussian:3", "--noise", 0.005]
    adpdeblur("blur", "steps.csv", *flags)
    record = adpdeblur("deblur", "blurred/steps.csv", *flags, "--reference", "steps.csv").record
    assert record["psnr"] > record["psnr_input"] + 2
    assert np.loadtxt("deblurred/steps.csv").shape == (160,)


@pytest.mark.parametrize("name", ["my [bold] photo (1).png", "写真 é.png", "-dash.png", "n" * 230 + ".png"])
def test_unusual_names(deblur, picture, name):
    outcome = deblur("--", picture(name))
    assert Path("deblurred", name).is_file()
    assert name in outcome.stderr


@pytest.mark.posix
def test_control_codes_and_stray_bytes_in_a_name_do_not_reach_the_terminal(deblur, picture):
    name = os.fsdecode(b"\x1b[2J\xff.png")
    outcome = deblur(picture(name))
    assert outcome.record["input"] == name
    assert r"\x1b[2J\udcff.png" in outcome.stderr


@pytest.mark.parametrize(("tags", "curve"), [({}, "none"), ({33434: 0.02}, "srgb")])
def test_an_exposure_time_in_a_jpeg_means_a_cameras_curve(adpdeblur, picture, tags, curve):
    exif = Image.Exif()
    exif.get_ifd(0x8769).update(tags)
    with Image.open(picture("a.png", size=(96, 96), corner=(100, 70))) as image:
        image.save("shot.jpg", quality=85, exif=exif)
    outcome = adpdeblur("deblur", "shot.jpg", "--kernel", "motion5", "--method", "fixed", "--amount", 0)
    assert outcome.record["tone_curve"] == curve


@pytest.mark.parametrize(("flags", "white"), [(["--linear"], 65535), (["--linear", "--float"], 1)])
def test_linear_keeps_camera_raw_at_the_sensors_exposure(deblur, flags, white):
    Path("a.dng").write_bytes(makers.dng(np.full((32, 32), 0.2)))
    assert tifffile.imread(deblur("a.dng", *flags).record["output"]).mean() / white == pytest.approx(0.2, rel=0.01)
