import shutil
from pathlib import Path

import pytest

from adpdeblur.jobs.storage import claimed


@pytest.mark.posix
@pytest.mark.parametrize("flags", ["-o a.png", "--out-dir .", "-o link.png", "-o hard.png", "--out-dir here"])
def test_an_input_is_never_overwritten(deblur, picture, flags):
    content = picture("a.png").read_bytes()
    Path("link.png").symlink_to("a.png")
    Path("hard.png").hardlink_to("a.png")
    Path("here").symlink_to(".")
    outcome = deblur("a.png", "--force", *flags.split())
    assert outcome.status == 2
    assert "is an input" in outcome.stderr
    assert Path("a.png").read_bytes() == content


def test_one_input_is_not_overwritten_by_the_result_of_another(deblur, picture):
    content = picture("out/a.png").read_bytes()
    outcome = deblur(picture("a.png"), "out/a.png", "--out-dir", "out", "--force")
    assert outcome.statuses == ["error", "ok"]
    assert Path("out/a.png").read_bytes() == content


def test_the_kernel_and_the_reference_are_inputs_too(deblur, picture):
    deblur(picture("a.png"))
    assert "is an input" in deblur("a.png", "--kernel", "deblurred/a.kernel.npy+identity", "--force").stderr
    assert "is an input" in deblur("a.png", "--reference", picture("b.png"), "-o", "b.png", "--force").stderr


def test_a_rerun_replaces_its_own_result_from_any_folder(deblur, picture, pixels, monkeypatch):
    deblur(picture("a.png"))
    deblur("a.png", "--format", "jpg")
    monkeypatch.chdir("deblurred")
    assert deblur("../a.png", "--out-dir", ".", "--amount", 0).status == 0
    assert (pixels("a.png") == pixels("../a.png")).all()


def test_results_stay_replaceable_after_the_project_moves(deblur, picture):
    deblur(picture("old/a.png"), "--out-dir", "old/out")
    shutil.move("old", "new")
    assert deblur("new/a.png", "--out-dir", "new/out").status == 0


def test_the_result_of_another_input_needs_force(deblur, picture, snapshot):
    deblur(picture("monday/a.png"))
    before = snapshot("deblurred")
    refused = deblur(picture("tuesday/a.png"))
    assert refused.status == 1
    assert "monday" in refused.stderr
    assert snapshot("deblurred") == before
    assert deblur("tuesday/a.png", "--force").status == 0
    assert snapshot("deblurred")["a.png"] != before["a.png"]


@pytest.mark.parametrize("name", ["a.png", "a.json", "a.kernel.npy"])
def test_a_file_of_the_users_needs_force(deblur, picture, snapshot, name):
    Path("deblurred").mkdir()
    Path("deblurred", name).write_text("[]")
    assert "--force" in deblur(picture("a.png")).record["error"]
    assert snapshot("deblurred") == {name: b"[]"}


def test_our_metrics_do_not_cover_a_file_that_they_do_not_list(deblur, picture):
    deblur(picture("a.png"))
    picture("deblurred/a.jpg")
    assert "--force" in deblur("a.png", "--format", "jpg").record["error"]


def test_inputs_that_would_share_a_result_keep_their_own_in_any_order(deblur, picture):
    sources = [picture(name) for name in ("x/a.png", "x/a.jpg", "y/A.png", "x/a.kernel.png")]
    first = {record["input"]: Path(record["output"]).name for record in deblur(*sources).records}
    assert list(first.values()) == ["a.png", "a-2.jpg", "A-3.png", "a.kernel-2.png"]
    again = {record["input"]: Path(record["output"]).name for record in deblur(*reversed(sources)).records}
    assert again == first


@pytest.mark.parametrize("words", ["deblur --method fixed --regulariser tv", "compare --methods wiener", "blur"])
def test_a_result_that_appears_during_the_work_is_kept(adpdeblur, picture, snapshot, monkeypatch, words):
    """The rival run starts after this one has found the name free, and ends before it writes."""
    call, rival = [*words.split(), "-k", "motion3", "--out-dir", "out"], {}

    def claimed_too_late(paths):
        monkeypatch.setattr("adpdeblur.jobs.outputs.claimed", claimed)
        assert adpdeblur(*call, picture("tuesday/a.png")).status == 0
        rival.update(snapshot("out"))
        return claimed(paths)

    monkeypatch.setattr("adpdeblur.jobs.outputs.claimed", claimed_too_late)
    outcome = adpdeblur(*call, picture("monday/a.png"))
    assert outcome.status != 0
    assert "--force" in outcome.stderr
    assert snapshot("out") == rival
