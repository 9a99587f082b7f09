import signal
from pathlib import Path

import pytest

from adpdeblur.errors import InputError
from adpdeblur.jobs.storage import StagedFiles, remove_partials


def write(staged, folder, content, *names):
    for name in names:
        with staged.open(folder / name) as file:
            file.write(content)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_an_interrupt_while_writing_changes_nothing(tmp_path):
    (tmp_path / "a.png").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), StagedFiles() as staged:
        write(staged, tmp_path, b"new", "a.png", "a.json")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"a.png": b"old"}


def test_an_interrupt_between_two_renames_waits_for_the_last(tmp_path, monkeypatch):
    rename = Path.replace
    monkeypatch.setattr(Path, "replace", lambda *paths: (rename(*paths), signal.raise_signal(signal.SIGINT)))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt), StagedFiles() as staged:
        write(staged, tmp_path, b"new", "a.png", "a.json")
    signal.signal(signal.SIGINT, before)
    assert contents(tmp_path) == {"a.png": b"new", "a.json": b"new"}


def test_an_old_picture_is_never_left_with_new_metrics(tmp_path):
    (tmp_path / "a.png").write_bytes(b"old")
    (tmp_path / "a.kernel.npy").mkdir()  # makes the second rename fail
    with pytest.raises(InputError, match=r"a\.kernel\.npy"), StagedFiles() as staged:
        write(staged, tmp_path, b"new", "a.png", "a.kernel.npy", "a.json")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.json", "a.kernel.npy"]


def test_only_the_partials_of_the_named_results_are_removed(tmp_path):
    write(StagedFiles(), tmp_path, b"killed", "a.v1.png", "a.v1.kernel.npy")
    write(StagedFiles(), tmp_path, b"another run", "a.v2.png")
    remove_partials([tmp_path / "a.v1.json"])
    assert list(contents(tmp_path).values()) == [b"another run"]
