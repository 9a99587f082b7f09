"""Choices are kept, and what the server says of files and results is true."""

import base64
import errno
import io
import shlex
import threading
from pathlib import Path

import mslex
import numpy as np
import pytest
from PIL import Image

from adpdeblur.cli.app import run
from adpdeblur.jobs.process import quote_for_shell
from adpdeblur.progress import Progress
from adpdeblur.view.worker import Cancelled, Worker


def standing(client, name):
    return client.post(name, "select")["export"]["standing"]


def assert_command_writes_the_same(described):
    output = Path(described["export"]["output"])
    exported = output.read_bytes()
    output.unlink()
    program, *words = shlex.split(described["command"])
    assert (program, run(words)) == ("adpdeblur", 0)
    assert output.read_bytes() == exported


def test_choices_outlive_a_restart_and_a_move(view, picture):
    picture("shoot/a.png"), picture("shoot/b.png")
    client = view("shoot")
    client.change("b.png", choices={"strength": 0.5}, box=[4, 5, 40, 33])
    client.change("b.png", choices={"grain": 0.2})
    client.post("b.png", "select")

    client = view("shoot")
    assert client.status()["last_selected"] == client.pictures()["b.png"]["place"]
    Path("shoot/b.png").rename("shoot/c.png")
    kept = client.post("c.png", "select")
    assert (kept["choices"]["strength"], kept["choices"]["grain"], kept["box"]) == (0.5, 0.2, [4, 5, 40, 33])
    assert client.post("a.png", "select")["choices"]["strength"] == 1


def test_export_all_leaves_tuned_results_alone(view, picture):
    for name in "abcd":
        picture(f"shoot/{name}.png")
    client = view("shoot")
    usual = shlex.split(client.post("b.png", "select")["command"])[3:]
    client.change("a.png", choices={"strength": 0.5})
    client.export("a.png")
    assert run(["deblur", "shoot/b.png", *usual, "--strength", "0.7"]) == 0
    assert run(["deblur", "shoot/c.png", *usual, "--kernel", "disk:3"]) == 0
    tuned = {path: path.stat().st_mtime_ns for path in Path("deblurred").iterdir()}

    client = view("shoot")
    assert client.export() == {"up to date": 2, "kept": 1, "written": 1}
    assert {path: path.stat().st_mtime_ns for path in tuned} == tuned
    assert client.post("b.png", "select")["choices"]["strength"] == 0.7
    assert client.post("c.png", "select")["export"]["differences"] == ["another --kernel"]


def test_a_result_is_called_current_only_while_it_is(view, picture):
    client = view(picture("a.png"))
    assert standing(client, "a.png") == "none"
    client.export("a.png")
    assert standing(client, "a.png") == "current"
    assert client.change("a.png", choices={"smooth": 2})["export"]["standing"] == "outdated"
    assert client.change("a.png", choices={"smooth": 1})["export"]["standing"] == "current"
    picture("deblurred/a.png")
    assert standing(client, "a.png") == "edited"
    assert client.export("a.png") == {"failed": 1}
    Path("deblurred/a.png").unlink()
    assert client.post("a.png", "select")["export"] == {"standing": "none", "error": None}


def test_a_cancelled_export_says_so(view, picture, monkeypatch):
    client, begun = view(picture("a.png")), threading.Event()

    def endless(job, report):
        while True:
            begun.set()
            report(Progress("restoring"))

    monkeypatch.setattr("adpdeblur.view.export.run_job", endless)
    client.post("a.png", "export")
    begun.wait()
    client.ask("DELETE", "export")
    assert client.wait_for_export() == {"status": "cancelled", "counts": {}}


def test_a_full_disk_marks_the_picture_and_loses_no_choice(view, picture, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    client = view(picture("a.png"))
    with monkeypatch.context() as disk:
        disk.setattr("os.fsync", full)
        client.change("a.png", choices={"strength": 0.5})
        assert "only until adpdeblur stops" in client.status()["failure"]
        assert client.export("a.png") == {"failed": 1}
        assert "No space left" in client.post("a.png", "select")["export"]["error"]
        assert client.pictures()["a.png"]["mark"] == "failed"
    assert client.export("a.png") == {"written": 1}
    assert client.status()["failure"] is None
    assert view("a.png").post("a.png", "select")["choices"]["strength"] == 0.5


def test_files_that_are_repaired_added_and_moved_are_taken_up(view, picture):
    picture("shoot/a.png")
    Path("shoot/b.png").write_text("half copied")
    client = view("shoot")
    client.ask("GET", f"{client.path('b.png')}/thumbnail")
    assert client.pictures()["b.png"]["verdict"] == "failed"
    moved = client.path("a.png")

    picture("shoot/b.png"), picture("shoot/c.png")
    Path("shoot/a.png").rename("elsewhere.png")
    assert list(client.pictures()) == ["b.png", "c.png"]
    assert client.ask("GET", f"{client.path('b.png')}/thumbnail")
    assert client.pictures()["b.png"]["verdict"] != "failed"
    assert client.request("POST", f"{moved}/export")[1]["kind"] == "outdated"


@pytest.mark.posix
def test_the_command_writes_the_same_file_in_a_subfolder_and_under_a_taken_name(view, picture):
    names = "a  b.jpg", "a  b.png", "day/-c.png"
    for name in names:
        picture(f"shoot/{name}")
    client = view("shoot", recursive=True)
    client.export()
    for name in names[1:]:
        assert_command_writes_the_same(client.post(name, "select"))
        assert standing(client, name) == "current"


def test_a_command_is_quoted_for_windows(monkeypatch):
    words = ["adpdeblur", r"C:\my shoot\a&b's.png", "--only", "1,2,3,4"]
    with monkeypatch.context() as windows:
        windows.setattr("sys.platform", "win32")
        command = " ".join(map(quote_for_shell, words))
    assert mslex.split(command) == words
    assert r"'C:" not in command


@pytest.mark.posix
def test_the_preview_the_export_and_the_command_agree(view, picture):
    client = view(picture("a.png", size=(176, 144)), searches=True)
    runner_up = client.post("a.png", "find")["blurs"][1]["candidate"]
    client.change("a.png", choices={"candidate": runner_up, "strength": 0.8, "smooth": 2}, box=[30, 20, 60, 50])
    made = client.post("a.png", "preview")
    client.export("a.png")
    preview = Image.open(io.BytesIO(base64.b64decode(made["image"].partition(",")[2])))
    np.testing.assert_array_equal(preview, np.array(Image.open("deblurred/a.png"))[20:70, 30:90])
    assert "80% is not judged" in made["gain"]
    assert_command_writes_the_same(client.post("a.png", "select"))

    status, answer = client.request("PATCH", client.path("a.png"), {"choices": {"find_in": [0, 0, 64, 64]}})
    assert (status, "at least 128 px" in answer["error"]) == (422, True)


def test_a_running_task_gives_way_only_to_another_subject():
    worker, begun, may_end = Worker(), threading.Semaphore(0), threading.Semaphore(0)

    def search(report):
        begun.release()
        may_end.acquire()
        report(Progress("searching"))
        return "found"

    def interrupted_by(subject):
        first = worker.start(search, "a")
        begun.acquire()
        later = worker.start(lambda report: None, subject)
        may_end.release()
        later.result()
        return first

    assert interrupted_by("a").result() == "found"
    assert isinstance(interrupted_by("b").exception(), Cancelled)
    worker.close(wait=True)


def test_a_picture_with_no_room_for_a_larger_box_is_not_asked_for_one(view, picture):
    client = view(picture("a.png"), searches=True)
    status, answer = client.request("PATCH", client.path("a.png"), {"choices": {"find_in": [0, 0, 64, 64]}})
    assert (status, "can only be measured whole" in answer["error"]) == (422, True)
