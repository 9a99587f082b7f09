"""`--scheduler` against a real Dask cluster on loopback."""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import dask
import numpy as np
import pytest
from distributed import Client
from PIL import Image

SILENT = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
KILLER = """
import os, sys
sys.addaudithook(lambda event, details: event == "open" and str(details[0]).startswith("huge") and os._exit(9))
"""


@pytest.fixture
def cluster(start, tmp_path_factory):
    """The scheduler's address and two worker processes, whose working folder is not the caller's."""
    home = tmp_path_factory.mktemp("cluster")
    shared = [*LOOPBACK, "--scheduler-file", home / "scheduler.json"]
    start("scheduler", *shared, "--port", 0, module="dask", cwd=home, **SILENT)
    worker = ["worker", *shared, "--nthreads", 1, "--no-nanny", "--local-directory", home]
    workers = [start(*worker, module="dask", cwd=home, **SILENT) for _ in range(2)]
    with Client(scheduler_file=home / "scheduler.json", set_as_default=False) as client:
        client.wait_for_workers(2, timeout=60)
        return client.scheduler.address, workers


def test_a_batch_survives_a_killed_worker_and_keeps_its_order(cluster, start, deblur, quick, picture, pixels):
    address, workers = cluster
    names = [str(picture(f"{number}.png")) for number in range(12)]
    Image.fromarray(np.tri(24, 32, dtype=bool)).save("mask.png")
    process = start("deblur", "absent.png", *names, *quick, "--mask", "mask.png", "--scheduler", address)
    # The first line needs no torch, so it comes while both workers still hold jobs.
    lines = [process.stdout.readline()]
    assert not all(Path("deblurred", name).exists() for name in names)
    workers[0].kill()
    records = [json.loads(line) for line in [*lines, *process.stdout]]

    assert [record["input"] for record in records] == ["absent.png", *names]
    assert [record["status"] for record in records] == ["error", *["ok"] * len(names)]
    assert process.wait() == 1
    assert "Traceback" not in process.stderr.read()
    deblur(names[-1], "--mask", "mask.png", "--out-dir", "local", "--threads", 1)
    assert (pixels(f"deblurred/{names[-1]}") == pixels(f"local/{names[-1]}")).all()
    assert len(list(Path("deblurred").iterdir())) == 4 * len(names)


def test_an_address_where_nobody_listens_is_a_wrong_call(deblur, picture):
    with socket.socket() as unused, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        unused.bind(("127.0.0.1", 0))
        outcome = deblur(picture("a.png"), "--scheduler", f"127.0.0.1:{unused.getsockname()[1]}")
    assert outcome.status == 2
    assert "no Dask scheduler answers" in outcome.stderr


def test_without_dask_the_extra_is_named(deblur, picture, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "[cluster]" in deblur(picture("a.png"), "--scheduler", "127.0.0.1:1").stderr


def test_files_that_kill_workers_fail_alone(start, deblur):
    """Two such files cost four deaths, at which the scheduler gives up all that waited beside them."""
    Path("killer.py").write_text(KILLER)
    shared = [*LOOPBACK, "--scheduler-file", "scheduler.json"]
    start("scheduler", *shared, "--port", 0, module="dask", **SILENT)
    start(
        "worker", *shared, "--nthreads", 4, "--preload", "killer.py", "--local-directory", ".", module="dask", **SILENT
    )
    with Client(scheduler_file="scheduler.json", set_as_default=False) as client:
        address = client.scheduler.address
    # The harmless ones are absent, which is found without the wait for torch.
    records = deblur("huge1.png", "huge2.png", "a.png", "b.png", "--scheduler", address).records
    assert ["--memory-limit" in record["error"] for record in records] == [True, True, False, False]
    assert all("no such file" in record["error"] for record in records[2:])


@pytest.mark.posix
def test_a_worker_that_joins_late_takes_over_a_job_that_only_waits(start, quick):
    """Each input is a pipe, which holds its job. Both can be opened only once two workers run one each."""
    names = ["a.png", "b.png"]
    shared = [*LOOPBACK, "--scheduler-file", "scheduler.json"]
    worker = ["worker", *shared, "--nthreads", 4, "--no-nanny", "--local-directory", "."]
    for name in names:
        os.mkfifo(name)
    start("scheduler", *shared, "--port", 0, module="dask", **SILENT)
    start(*worker, module="dask", **SILENT)
    with Client(scheduler_file="scheduler.json", set_as_default=False) as client:
        process = start("deblur", *names, *quick, "--scheduler", client.scheduler.address)
        while sum(client.run(lambda dask_worker: dask_worker.state.executing_count).values()) < 2:
            assert process.poll() is None
            time.sleep(0.05)
    start(*worker, module="dask", **SILENT)
    with Path(names[0]).open("wb"), Path(names[1]).open("wb"):
        pass
    assert ["nothing came through" in json.loads(line)["error"] for line in process.stdout] == [True, True]
