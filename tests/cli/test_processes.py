"""What only a real process shows: signals, pipes and workers."""

import json
import os
import signal
from pathlib import Path

import psutil
import pytest


@pytest.fixture
def batch(picture):
    """The pipe is an input that never arrives, which holds a run still at a known point."""
    os.mkfifo("stall.png")
    return [picture("a.png"), "stall.png", picture("b.png")]


def workers_of(process):
    return [child for child in psutil.Process(process.pid).children() if "spawn_main" in " ".join(child.cmdline())]


@pytest.mark.posix
@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_exits_130_and_leaves_no_partial_file(start, quick, batch, workers):
    process = start("deblur", *batch, *quick, "--workers", workers, "--quiet")
    assert json.loads(process.stdout.readline())["status"] == "ok"
    children = workers_of(process)
    os.killpg(process.pid, signal.SIGINT)
    assert process.communicate() == ("", "interrupted\n")
    assert process.returncode == 130
    assert not any(child.is_running() for child in children)
    assert not list(Path("deblurred").glob(".*"))


@pytest.mark.posix
def test_a_killed_batch_resumes_to_the_same_results(start, deblur, quick, batch, pixels):
    process = start("deblur", *batch, *quick, "--workers", 2)
    process.stdout.readline()
    process.kill()
    process.communicate()  # returns once the workers, which share its pipes, have gone too

    assert deblur("a.png", "b.png", "--skip-existing").statuses[0] == "skipped"
    deblur("a.png", "b.png", "--out-dir", "straight")
    assert all((pixels(f"deblurred/{name}") == pixels(f"straight/{name}")).all() for name in ("a.png", "b.png"))
    assert not list(Path("deblurred").glob(".*"))


@pytest.mark.posix
def test_a_killed_worker_costs_one_file_and_the_order_holds(start, quick, batch):
    process = start("deblur", *batch, *quick, "--workers", 2, "--threads", 2)
    with Path("stall.png").open("wb"):  # returns when a worker has opened the other end
        stalled = max(workers_of(process), key=lambda worker: worker.pid)
        stalled.kill()
        records = [json.loads(line) for line in process.communicate()[0].splitlines()]
    assert [(record["input"], record["status"]) for record in records] == [
        ("a.png", "ok"),
        ("stall.png", "error"),
        ("b.png", "ok"),
    ]
    assert "killed" in records[1]["error"]
    assert records[0]["settings"]["threads"] == 1
    assert process.returncode == 1


def test_a_closed_pipe_ends_the_batch_in_silence(start, quick, picture, snapshot):
    reader, writer = os.pipe()
    os.close(reader)
    process = start("deblur", picture("a.png"), picture("b.png"), *quick, "--quiet", stdout=writer)
    os.close(writer)
    assert (process.communicate()[1], process.returncode) == ("", 141)
    assert sorted(snapshot("deblurred")) == ["a.json", "a.kernel.npy", "a.kernel.png", "a.png"]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs Linux's always-full device")
def test_a_full_standard_output_gets_one_line(start):
    with Path("/dev/full").open("w") as full:
        process = start("kernel", "motion5", "--quiet", stdout=full)
    (line,) = process.communicate()[1].splitlines()
    assert "No space left" in line
    assert process.returncode == 1
