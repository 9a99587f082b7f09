"""The plain first command, sorting a shoot, and changing a result without a new search."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from skimage import data

QUICK = "--preset", "fast", "--vary", "none"


@pytest.fixture
def soft(picture):
    return picture("soft.png", "coffee_disk.png", (128, 112), (200, 160))


def test_a_bare_file_is_searched_and_its_metrics_give_the_same_picture_or_another(adpdeblur, soft, pixels):
    first = adpdeblur(soft, *QUICK)
    assert first.record["command"] == "semiblind"
    assert "--reuse deblurred/soft.json" in first.stderr
    assert "upper steps" not in first.stderr

    def again(*words):
        record = adpdeblur("deblur", soft, *QUICK, "--reuse", "deblurred/soft.json", "-o", "again.png", *words).record
        return record, pixels("again.png").astype(float)

    before, after = pixels(soft), pixels("deblurred/soft.png")
    np.testing.assert_array_equal(again()[1], after)
    np.testing.assert_allclose(again("--strength", 0.5, "--grain", 0)[1], (before + again("--grain", 0)[1]) / 2, atol=1)
    assert again("--candidate", 2)[0]["found"]["words"] == first.record["candidates"][1]["words"]
    assert "--candidate" in adpdeblur("deblur", soft, "--reuse", "deblurred/soft.json", "--candidate", 40).stderr


def hints_in(outcome):
    """The summary's lines below its heading, and the words of each option among them."""
    lines = outcome.stderr.partition(" → ")[2].splitlines()[1:]
    return lines, [shlex.split(line) for line in lines if "--" in line]


def test_hints_fit_80_columns_and_can_be_pasted(adpdeblur, picture, pixels, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    name = picture("Ann's cup of coffee.png", "coffee_disk.png", (128, 112), (200, 160))
    lines, options = hints_in(adpdeblur(name, *QUICK))
    first = pixels(f"deblurred/{name}")
    assert max(map(len, lines)) <= 80
    assert all(len(words) == 2 and words[0].startswith("--") for words in options)
    reuse = ["--reuse", f"deblurred/{name.stem}.json"]
    changes = options[options.index(reuse) + 1 :]
    assert [flag for flag, _ in changes[:2]] == ["--strength", "--smooth"]
    for change in changes:
        assert adpdeblur(name, *QUICK, *reuse, *change, "-o", "again.png").status == 0
        assert (pixels("again.png") != first).any()


def test_the_hint_for_a_withheld_result_gives_it(adpdeblur, soft, pixels, monkeypatch):
    monkeypatch.setattr("adpdeblur.restore.outcome.is_clearly_better", lambda *_: False)
    _, options = hints_in(adpdeblur(soft, *QUICK))
    np.testing.assert_array_equal(pixels("deblurred/soft.png"), pixels(soft))
    assert adpdeblur(soft, *QUICK, *options[-1]).status == 0
    assert (pixels("deblurred/soft.png") != pixels(soft)).mean() > 0.5


def test_only_changes_nothing_beyond_its_box(adpdeblur, soft, pixels):
    adpdeblur("deblur", soft, "-k", "disk:3.5", "--only", "20,10,80,70", "--method", "fixed", "--no-guard")
    changed = (pixels("deblurred/soft.png") != pixels(soft)).any(2)
    assert changed[20:70, 30:90].mean() > 0.8
    changed[10:80, 20:100] = False
    assert not changed.any()


def test_find_in_measures_the_box_and_restores_all(adpdeblur, pixels):
    scene = data.camera()[100:260, 140:460].astype(float)
    left, right = (ndimage.uniform_filter1d(scene, 9, axis) for axis in (0, 1))
    Image.fromarray(np.hstack([left[:, :160], right[:, 160:]]).round().astype(np.uint8)).save("two.png")
    adpdeblur("two.png", *QUICK, "--find-in", "0,0,150,160")
    kernel = np.load("deblurred/two.kernel.npy")
    assert kernel.sum(0).max() > 3 * kernel.sum(1).max()
    assert pixels("deblurred/two.png").shape == scene.shape


def test_a_trial_does_not_replace_the_whole_result(deblur, soft, snapshot):
    deblur(soft)
    before = snapshot("deblurred")
    assert Path(deblur(soft, "--region", "0,0,40,40").record["output"]).name == "soft-region.png"
    assert snapshot("deblurred").items() > before.items()


def test_inspect_sorts_a_shoot_and_only_blurred_follows_it(adpdeblur, picture, quick, snapshot):
    for name, sample in ("sharp", "coffee.png"), ("soft", "coffee_disk.png"):
        picture(f"shoot/{name}.png", sample, (192, 160), (160, 120))
    Path("shoot/torn.png").write_text("no picture")
    before, outcome = snapshot(), adpdeblur("inspect", "shoot")
    sharp, soft, torn = outcome.records
    assert (sharp["verdict"], soft["verdict"], torn["status"], outcome.status) == ("sharp", "blurred", "error", 1)
    assert sharp["sharpness"] > soft["sharpness"]
    assert snapshot() == before
    assert adpdeblur("deblur", "shoot", *quick, "--only-blurred").statuses == ["skipped", "ok", "error"]
    assert not list(Path("deblurred").glob("sharp*"))


def test_stack_keeps_the_sharpest_frames_metadata_and_spares_its_inputs(adpdeblur, pixels):
    scene = data.camera()[100:212, 180:292].astype(float)
    for name, size in ("a", (9, 1)), ("b", (1, 4)), ("c", (1, 9)):
        exif = Image.Exif()
        exif[270] = name
        Image.fromarray(ndimage.uniform_filter(scene, size).round().astype(np.uint8)).save(f"{name}.png", exif=exif)
    record = adpdeblur("stack", "a.png", "b.png", "c.png", "-o", "out.png", "--preset", "fast").record
    assert Image.open("out.png").getexif()[270] == "b"
    assert [each["input"] for each in record["frames"]] == ["a.png", "b.png", "c.png"]
    assert len(np.load("out.frames.npy")) == 3
    assert json.loads(Path("out.json").read_text())["frames"] == record["frames"]
    assert "never overwritten" in adpdeblur("stack", "a.png", "b.png", "-o", "b.png", "--force").stderr
    Image.fromarray(pixels("a.png")[:50]).save("d.png")
    assert "d.png is 112×50" in adpdeblur("stack", "a.png", "d.png").stderr
