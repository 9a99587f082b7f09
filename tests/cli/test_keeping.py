"""Nothing is lost at the defaults: not a result, a byte of an untouched file, or a bit that was asked for."""

import hashlib
import json
import shutil
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage
from skimage import data


@pytest.mark.parametrize("name", ["a.png", "a.kernel.npy"])
def test_a_retouched_result_is_not_replaced(deblur, picture, snapshot, name):
    deblur(picture("a.png"))
    Path("deblurred", name).write_bytes(b"retouched")
    before = snapshot("deblurred")
    assert f"{name}: has been changed" in deblur("a.png").record["error"]
    assert deblur("a.png", "--skip-existing").statuses == ["skipped"]
    assert snapshot("deblurred") == before
    assert deblur("a.png", "--force").status == 0


def test_a_retouched_result_stays_safe_across_a_run_in_another_format(deblur, picture):
    deblur(picture("a.png"))
    picture("deblurred/a.png")
    assert deblur("a.png", "--format", "tif").status == 0
    assert "has been changed" in deblur("a.png").record["error"]


@pytest.mark.parametrize("flags", [[], ["--skip-existing"]])
def test_the_next_cards_picture_is_another_input(deblur, picture, snapshot, flags):
    deblur(picture("card/a.png"))
    before = snapshot("deblurred")
    assert "with other content" in deblur(picture("card/a.png"), *flags).record["error"]
    assert snapshot("deblurred") == before


def test_an_input_that_has_moved_is_the_same(deblur, picture):
    record = deblur(picture("card/a.png")).record
    shutil.move("card", "disk")
    assert deblur("disk/a.png", "--skip-existing").statuses == ["skipped"]
    assert record["input_checksum"] == hashlib.sha256(Path("disk/a.png").read_bytes()).hexdigest()
    assert record["checksums"]["a.png"] == hashlib.sha256(Path("deblurred/a.png").read_bytes()).hexdigest()


@pytest.mark.parametrize("name", ["a.jpg", "a.webp"])
def test_a_sharp_picture_comes_back_with_the_same_bytes(adpdeblur, picture, name):
    source = picture(name, "coffee.png", (192, 160), (160, 120))
    assert Path(adpdeblur(source).record["output"]).read_bytes() == source.read_bytes()


def test_a_copy_has_lost_nothing_to_warn_of(deblur, picture, pixels):
    Image.fromarray(pixels(picture("a.png"))).quantize(200).save("a.png")
    assert "palette" in deblur("a.png").record["warnings"][0]
    assert not any("palette" in text for text in deblur("a.png", "--amount", 0).record["warnings"])


def test_sidecars_go_along(deblur, picture):
    picture("card/a.jpg")
    for name in "a.xmp", "a.jpg.xmp":
        Path("card", name).write_text(f"<x>{name}</x>")
    assert "passed over" not in deblur("card", "--format", "png").stderr
    assert Path("deblurred/a.xmp").read_text() == "<x>a.xmp</x>"
    assert Path("deblurred/a.png.xmp").read_text() == "<x>a.jpg.xmp</x>"


def test_sixteen_bits_are_not_rounded_to_the_inputs_eight(deblur, picture, pixels):
    source = picture("a.jpg")
    deep = imagecodecs.imread(deblur(source, "--depth", 16, "--grain", 0).record["output"])
    plain = pixels(deblur(source, "--format", "bmp", "--grain", 0).record["output"])
    np.testing.assert_allclose(deep / 257, plain, atol=1)  # in 8 bits, the blend with the input rounds a second time
    assert (deep % 257 != 0).mean() > 0.9
    assert "cannot hold" in deblur(source, "--depth", 16, "--format", "jpg").record["error"]
    assert tifffile.imread(deblur(source, "--depth", 32).record["output"]).dtype == np.float32
    shallow = deblur("deblurred/a.png", "--depth", 8, "--amount", 0, "-o", "b.png").record
    np.testing.assert_array_equal(pixels(shallow["output"]), np.rint(deep / 257))


def test_metrics_name_no_folder_above_the_work_and_repeat_the_run_from_anywhere(
    deblur, adpdeblur, picture, monkeypatch
):
    np.save("psf.npy", np.eye(3))
    Image.fromarray(np.tri(24, 32, 20, dtype=bool)).save("mask.png")
    deblur(picture("a.png"), "-k", "psf.npy", "--mask", "mask.png", "--out-dir", "out/deep")
    assert Path.cwd().name not in Path("out/deep/a.json").read_text()
    monkeypatch.chdir("out")
    again = "deblur", "../a.png", "--config", "deep/a.json"
    assert adpdeblur(*again, "--out-dir", "deep", "--skip-existing").record["warnings"] == []
    assert adpdeblur(*again).record["settings"]["kernel"] == str(Path("../psf.npy"))
    assert Path("deblurred/a.png").read_bytes() == Path("deep/a.png").read_bytes()


def test_a_scan_is_as_sharp_as_its_worst_page(deblur):
    page = data.camera()[100:228, 180:308]
    for name, last in ("sharp.tif", page), ("mixed.tif", ndimage.uniform_filter1d(page, 9)):
        tifffile.imwrite(name, np.stack([page] * 6 + [last]), metadata=None)
    assert deblur("sharp.tif", "mixed.tif", "--only-blurred", "--amount", 0).statuses == ["skipped", "ok"]


def test_an_option_may_stand_before_a_bare_picture(adpdeblur, picture):
    assert adpdeblur("-o", "out.png", picture("a.png")).record["output"] == "out.png"
    assert "begin with `adpdeblur deblur`" in adpdeblur("-q", "deblur", "a.png").stderr


def test_the_hint_keeps_to_the_box(adpdeblur, picture):
    source = picture("soft.png", "coffee_disk.png", (128, 112), (200, 160))
    said = adpdeblur(source, "--preset", "fast", "--vary", "none", "--only", "0,0,100,112").stderr
    assert "    --reuse deblurred/soft.json --only 0,0,100,112\n" in said


@pytest.mark.parametrize("path", ["models 0 learned shape 0", "candidates 0 blur shape 0", "chosen 0", "levels 1"])
def test_damaged_metrics_are_refused(deblur, adpdeblur, picture, path):
    deblur(picture("a.png"))
    metrics = json.loads(Path("deblurred/a.json").read_text())
    *keys, last = (int(key) if key.isdigit() else key for key in path.split())
    place = metrics["reusable"]["parts"][0]
    for key in keys:
        place = place[key]
    del place[last]
    Path("edited.json").write_text(json.dumps(metrics))
    assert "damaged" in adpdeblur("a.png", "--reuse", "edited.json").record["error"]
