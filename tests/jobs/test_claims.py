import errno
import threading

import pytest

from adpdeblur.errors import InputError
from adpdeblur.jobs.storage import StagedFiles, check_writable_folder, claimed, hidden_name, remove_partials


@pytest.mark.parametrize("name", ["a.png", "a.json", "A.PNG", "a.kernel.npy"])
def test_a_claim_covers_a_result_with_its_side_files_and_no_other(tmp_path, name):
    with claimed([tmp_path / "a.png"]), claimed([tmp_path / "a.1.png"], wait=False):  # noqa: SIM117
        with pytest.raises(InputError, match="another run"), claimed([tmp_path / name], wait=False):
            pass
    assert not list(tmp_path.iterdir())


def test_claims_take_turns(tmp_path):
    counter = tmp_path / "count.txt"
    counter.write_text("0")

    def count():
        for _ in range(20):
            with claimed([counter]):
                counter.write_text(str(int(counter.read_text()) + 1))

    threads = [threading.Thread(target=count) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert counter.read_text() == "80"


def test_clearing_up_spares_a_run_that_is_writing_and_takes_a_dead_ones_lock(tmp_path):
    hidden_name(tmp_path / "b.png", ".lock").touch()
    result = tmp_path / "a.png"
    with claimed([result]), StagedFiles() as staged, staged.open(result):
        remove_partials([tmp_path / "a.json", tmp_path / "b.json"])
    assert list(tmp_path.iterdir()) == [result]


def test_a_drive_without_locks_is_still_written_to(tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", flock)
    with claimed([tmp_path / "a.png"]):
        (tmp_path / "a.png").touch()
    assert [path.name for path in tmp_path.iterdir()] == ["a.png"]


def test_a_denied_folder_is_tried_once(tmp_path, monkeypatch):
    tries = []

    def denied(path, *_):
        tries.append(path)
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.setattr("os.open", denied)
    with pytest.raises(InputError, match="Access is denied"):
        check_writable_folder(tmp_path)
    assert len(tries) == 1
