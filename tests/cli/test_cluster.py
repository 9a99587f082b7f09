"""`--scheduler` against a real Dask cluster on loopback."""

import json
import socket
import subprocess
import sys
from pathlib import Path
from unittest.mock import MagicMock

import dask
import pytest
from distributed import Client

from adpdeblur.jobs.restore import run_job

SILENT = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


@pytest.fixture
def cluster(start, tmp_path_factory):
    """The scheduler's address and two worker processes, whose working folder is not the caller's."""
    home = tmp_path_factory.mktemp("cluster")
    shared = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    shared += ["--scheduler-file", home / "scheduler.json"]
    start("scheduler", *shared, "--port", 0, module="dask", cwd=home, **SILENT)
    worker = ["worker", *shared, "--nthreads", 1, "--no-nanny", "--local-directory", home]
    workers = [start(*worker, module="dask", cwd=home, **SILENT) for _ in range(2)]
    with Client(scheduler_file=home / "scheduler.json", set_as_default=False) as client:
        client.wait_for_workers(2, timeout=60)
        return client.scheduler.address, workers


def test_a_batch_survives_a_killed_worker_and_keeps_its_order(cluster, start, deblur, quick, picture, pixels):
    address, workers = cluster
    names = [str(picture(f"{number}.png")) for number in range(12)]
    process = start("deblur", "absent.png", *names, *quick, "--scheduler", address)
    # The first line needs no torch, so it comes while both workers still hold jobs.
    lines = [process.stdout.readline()]
    assert not all(Path("deblurred", name).exists() for name in names)
    workers[0].kill()
    records = [json.loads(line) for line in [*lines, *process.stdout]]

    assert [record["input"] for record in records] == ["absent.png", *names]
    assert [record["status"] for record in records] == ["error", *["ok"] * len(names)]
    assert process.wait() == 1
    assert "Traceback" not in process.stderr.read()
    deblur(names[-1], "--out-dir", "local", "--threads", 1)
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


def test_a_file_that_kills_workers_fails_alone(deblur, picture, monkeypatch):
    """The scheduler's side is played here, since four deaths of a real worker take half a minute."""

    def submitted(client, jobs):
        is_deadly = any(job.paths.stem == "huge" for job in jobs.values())
        return ((index, None if is_deadly else run_job(job)) for index, job in jobs.items())

    monkeypatch.setattr("adpdeblur.jobs.runners.dask_cluster._connect", lambda _: MagicMock())
    monkeypatch.setattr("adpdeblur.jobs.runners.dask_cluster._submitted", submitted)
    outcome = deblur(picture("a.png"), picture("huge.png"), picture("b.png"), "--scheduler", "127.0.0.1:1")
    assert outcome.statuses == ["ok", "error", "ok"]
    assert "--memory-limit" in outcome.records[1]["error"]
