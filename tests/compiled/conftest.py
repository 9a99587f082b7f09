import platform
import shutil

import pytest
import torch

from adpdeblur.compiled import library


@pytest.fixture(autouse=True)
def built():
    """A build that fails is silent, so only a machine that cannot make one may skip these tests."""
    can_build = (platform.system(), platform.machine()) == ("Linux", "x86_64") and shutil.which("gcc")
    if library.LIBRARY is None and not (can_build and torch.backends.cpu.get_cpu_capability().startswith("AVX")):
        pytest.skip("this machine has no use for the C library")
    assert library.LIBRARY is not None, "`pip install -v -e .` shows why it was not built"


@pytest.fixture(params=[1, 3])
def threads(request):
    before = torch.get_num_threads()
    torch.set_num_threads(request.param)
    yield
    torch.set_num_threads(before)
