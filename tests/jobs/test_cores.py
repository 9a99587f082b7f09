import builtins
import io
import os
import sys
from types import SimpleNamespace

import cv2
import pytest

from adpdeblur.jobs.process import import_torch
from adpdeblur.restore.runtime import computing


@pytest.mark.skipif(sys.platform != "linux", reason="quotas are Linux's")
def test_torch_gets_no_more_threads_than_a_containers_quota(monkeypatch):
    quota, real_open, real_exists = "/sys/fs/cgroup/cpu.max", open, os.path.exists
    threads = []
    torch = SimpleNamespace(get_num_threads=lambda: 64, set_num_threads=threads.append)
    with monkeypatch.context() as host:
        host.setattr("os.cpu_count", lambda: 64)
        host.setattr("os.sched_getaffinity", lambda _: set(range(64)))
        host.setattr("os.path.exists", lambda path: path == quota or real_exists(path))
        host.setattr(
            builtins, "open", lambda p, *a, **k: io.StringIO("250000 100000") if p == quota else real_open(p, *a, **k)
        )
        host.setattr("gc.freeze", lambda: None)
        host.setattr("importlib.import_module", lambda _: torch)
        host.delitem(sys.modules, "torch")
        import_torch()
    assert threads == [3]


def test_threads_reach_opencv_and_are_put_back():
    before = cv2.getNumThreads()
    with computing(before + 1):
        assert cv2.getNumThreads() == before + 1
    assert cv2.getNumThreads() == before
