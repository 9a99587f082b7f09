from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

SEEN = np.ones((24, 32), bool)
SEEN[4:12, 6:20] = False


@pytest.fixture(autouse=True)
def files(working_folder, picture):
    picture("a.png")
    Image.fromarray(SEEN).save("mask.png")


def unchanged(result, source):
    return (result == source).all(-1)


def only_masked_places_are_unchanged(result, source, seen=SEEN):
    return unchanged(result, source)[~seen].all() and unchanged(result, source)[seen].mean() < 0.2


def test_black_places_come_back_unchanged_and_touch_nothing_else(deblur, pixels):
    Image.fromarray(np.where(SEEN[..., None], pixels("a.png"), np.uint8([255, 0, 255]))).save("stamped.png")
    records = deblur("a.png", "stamped.png", "--mask", "mask.png").records
    plain, stamped = (pixels(record["output"]) for record in records)
    assert only_masked_places_are_unchanged(stamped, pixels("stamped.png"))
    assert np.abs(plain.astype(int) - stamped)[SEEN].max() <= 1
    assert records[0]["mask"]["ignored"] == pytest.approx(8 * 14 / (24 * 32))


@pytest.mark.parametrize(
    ("words", "results"),
    [
        ("semiblind --kernel-size 5 --preset fast", ["deblurred/a.png"]),
        ("compare --methods wiener,tv", ["compared/a.wiener.png", "compared/a.tv.png"]),
    ],
)
def test_the_other_commands_take_it(adpdeblur, pixels, words, results):
    adpdeblur(*words.split(), "a.png", "-k", "motion3", "--mask", "mask.png")
    assert all(only_masked_places_are_unchanged(pixels(result), pixels("a.png")) for result in results)


def test_it_is_cut_to_the_region_and_joined_with_transparency(deblur, pixels):
    opaque = np.ones_like(SEEN)
    opaque[16:] = False
    Image.fromarray(np.dstack([pixels("a.png"), opaque * np.uint8(255)])).save("b.png")
    deblur("b.png", "--mask", "mask.png", "--region", "10,2,20,18")
    part = np.s_[2:20, 10:30]
    result = pixels("deblurred/b.png")[..., :3]
    assert only_masked_places_are_unchanged(result, pixels("a.png")[part], (SEEN & opaque)[part])


def test_it_lies_on_the_picture_as_displayed(deblur, pixels):
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(np.rot90(pixels("a.png"))).save("turned.png", exif=exif)
    deblur("turned.png", "--mask", "mask.png", "--format", "npy")
    assert only_masked_places_are_unchanged(np.load("deblurred/turned.npy"), pixels("a.png"))


@pytest.mark.parametrize("masks", [[SEEN], [SEEN, SEEN[::-1]]], ids=["one for all", "one each"])
def test_pages(deblur, pixels, masks):
    tifffile.imwrite("stack.tif", np.stack([pixels("a.png")] * 2), photometric="rgb")
    tifffile.imwrite("masks.tif", np.uint8(masks) * 255, photometric="minisblack")
    deblur("stack.tif", "--mask", "masks.tif")
    for page, seen in zip(tifffile.imread("deblurred/stack.tif"), (masks[0], masks[-1]), strict=True):
        assert only_masked_places_are_unchanged(page, pixels("a.png"), seen)


def test_a_signal_takes_a_column_of_zeros_and_ones(deblur):
    signal, seen = np.sin(np.arange(60) / 3), np.arange(60) % 20 < 15
    np.save("signal.npy", signal)
    np.savetxt("seen.txt", seen, "%d")
    deblur("signal.npy", "--mask", "seen.txt", "--region", "10,0,40,1")
    np.testing.assert_array_equal(np.load("deblurred/signal.npy") != signal[10:50], seen[10:50])


@pytest.mark.parametrize("named", [["."], ["a.png", "mask.png"]])
def test_the_mask_is_never_restored(deblur, named):
    outcome = deblur(*named, "--mask", "mask.png")
    assert outcome.record["input"] == "a.png"
    assert "passed over" in outcome.stderr


def test_a_config_finds_it_beside_itself_and_the_metrics_keep_it(deblur):
    Path("setup").mkdir()
    Path("mask.png").rename("setup/frame.png")
    Path("setup/run.yaml").write_text("mask: frame.png")
    first = deblur("a.png", "--config", "setup/run.yaml").record
    assert deblur("a.png", "--config", "deblurred/a.json").record["mask"] == first["mask"]


def test_skipping_points_out_a_mask_that_was_dropped_or_repainted(deblur):
    def warnings(*words):
        return " ".join(deblur("a.png", "--skip-existing", *words).record["warnings"])

    deblur("a.png", "--mask", "mask.png")
    assert warnings("--mask", "mask.png") == ""
    assert "another mask" in warnings()
    Image.fromarray(SEEN[::-1]).save("mask.png")
    assert "another mask" in warnings("--mask", "mask.png")


def test_a_mask_without_black_is_pointed_out(deblur):
    Image.new("L", (32, 24), 200).save("mask.png")
    assert "no black place" in deblur("a.png", "--mask", "mask.png").record["warnings"][0]


@pytest.mark.parametrize(
    ("words", "status", "named"),
    [
        ("--mask absent.png", 2, "--mask absent.png: no such file"),
        ("--mask black.png", 2, "black everywhere"),
        ("--mask a.png", 2, "only input"),
        ("--mask mask.png -o mask.png --force", 2, "is an input"),
        ("--mask small.png", 1, "is 8×9 and the input 32×24"),
        ("--mask turned.png", 1, "turn it"),
        ("--mask pages.tif", 1, "2 pages"),
    ],
)
def test_refusals(deblur, snapshot, words, status, named):
    for name, size, level in [("black", (32, 24), 0), ("small", (8, 9), 255), ("turned", (24, 32), 255)]:
        Image.new("L", size, level).save(f"{name}.png")
    tifffile.imwrite("pages.tif", np.uint8([SEEN, SEEN]), photometric="minisblack")
    before = snapshot()
    outcome = deblur("a.png", *words.split())
    (line,) = outcome.stderr.splitlines()
    assert named in line
    assert (outcome.status, snapshot()) == (status, before)
