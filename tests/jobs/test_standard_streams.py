import errno

import pytest

from adpdeblur.jobs.process import Stopped, writing_to_stdout


@pytest.mark.parametrize(
    ("platform", "number", "outcome"),
    [("win32", errno.EINVAL, Stopped), ("win32", errno.ENOSPC, OSError), ("linux", errno.EINVAL, OSError)],
)
def test_windows_has_its_own_error_for_a_closed_pipe(monkeypatch, platform, number, outcome):
    with pytest.raises(outcome), monkeypatch.context() as patch, writing_to_stdout():
        patch.setattr("sys.platform", platform)
        raise OSError(number, "cannot write")
