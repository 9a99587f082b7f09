import errno
from pathlib import Path

import pytest


def inputs(outcome):
    return [Path(record["input"]).as_posix() for record in outcome.records]


def test_a_bad_file_does_not_stop_the_batch(deblur, picture):
    Path("bad.png").write_text("hello")
    outcome = deblur(picture("a.png"), "bad.png", picture("b.png"))
    assert (outcome.status, outcome.statuses) == (1, ["ok", "error", "ok"])
    assert outcome.stderr.endswith(" 1 failed\n")


def test_a_folder_gives_only_its_pictures_and_each_once(deblur, picture):
    for name in ("in/b.JPG", "in/a.png", "in/.hidden.png", "in/sub/c.png", "in/sharp.png"):
        picture(name)
    Path("in/notes.txt").write_text("1\n2\n3\n")
    assert inputs(deblur("in", "in/../in/a.png", "--reference", "in/sharp.png")) == ["in/a.png", "in/b.JPG"]


@pytest.mark.posix
def test_recursive_keeps_the_tree_and_leaves_our_results_alone(deblur, picture):
    for name in ("a.png", "sub/a.png", ".cache/b.png"):
        picture(name)
    Path("sub/loop").symlink_to("..")
    deblur("a.png", "-o", "sub/trial.png")
    for _ in range(2):
        outcome = deblur(".", "--recursive")
        assert inputs(outcome) == ["a.png", "sub/a.png"]
    assert Path(outcome.records[1]["output"]) == Path("deblurred/sub/a.png")


def test_skip_existing_does_only_what_is_missing(deblur, picture, snapshot):
    sources = [picture(f"{name}.png") for name in "abc"]
    deblur(*sources)
    before = snapshot("deblurred")
    Path("deblurred/b.png").unlink()
    deblur("c.png", "--region", "0,0,9,9", "--force")

    outcome = deblur(*sources, "--skip-existing")
    assert (outcome.status, outcome.statuses) == (0, ["skipped", "ok", "ok"])
    after = snapshot("deblurred")
    assert all(after[name] == before[name] for name in ("a.json", "a.png", "b.png", "c.png"))


def test_skipping_a_result_with_other_settings_is_pointed_out(deblur, picture):
    deblur(picture("a.png"))
    assert deblur("a.png", "--skip-existing", "--threads", 1).record["warnings"] == []
    assert "smooth" in deblur("a.png", "--skip-existing", "--smooth", 2).record["warnings"][0]


def test_a_full_disk_keeps_the_earlier_result(deblur, picture, snapshot, monkeypatch):
    deblur(picture("a.png"))
    before = snapshot("deblurred")
    room = iter([None, None])

    def fsync(descriptor):
        if next(room, "full") == "full":
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", fsync)
    outcome = deblur("a.png", "--amount", 0.5)
    assert outcome.status == 1
    assert "free some space" in outcome.record["error"]
    assert snapshot("deblurred") == before


@pytest.mark.posix
def test_a_folder_says_what_it_passed_over(deblur, picture):
    for name in ("in/a.png", "in/.b.png", "in/sharp.png", "in/sub/c.png", "in/.git/d.png"):
        picture(name)
    for name in ("e.txt", "f.psd", "g", "h.mov"):
        Path("in", name).touch()
    Path("in/lost.png").symlink_to("nowhere")
    note = deblur("in", "--reference", "in/sharp.png").stderr.splitlines()[0]
    assert note == (
        "in: passed over 7 files: 1 hidden (.b.png), 4 without a picture's suffix (e.txt, f.psd, g, …), "
        "1 without content (lost.png), 1 named by an option (sharp.png); and 1 subfolder, which --recursive would enter"
    )
    assert "passed over" not in deblur("in/sub").stderr
