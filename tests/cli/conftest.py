import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from adpdeblur.cli.app import run

SAMPLES = Path(__file__).parents[2] / "sample_images"
# The cheapest real restoration, for tests in which the mathematics is beside the point.
QUICK = ["--kernel", "motion3", "--method", "fixed", "--regulariser", "colour-tv", "--noise", "0.02"]
QUICK += ["--max-lower-iterations", "5"]


@dataclass
class Outcome:
    status: int
    stdout: str
    stderr: str

    @property
    def records(self):
        return [json.loads(line, parse_constant=pytest.fail) for line in self.stdout.splitlines()]

    @property
    def record(self):
        (record,) = self.records
        return record

    @property
    def statuses(self):
        return [record["status"] for record in self.records]


@pytest.fixture(autouse=True)
def working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def adpdeblur(capsys):
    """Runs the command in this process."""

    def call(*words):
        status = run([str(word) for word in words])
        return Outcome(status, *capsys.readouterr())

    return call


@pytest.fixture
def quick():
    return QUICK


@pytest.fixture
def deblur(adpdeblur):
    return lambda *words: adpdeblur("deblur", *QUICK, *words)


@pytest.fixture
def start():
    """Starts a Python module in a process group of its own, as a shell would."""
    processes = []
    # A shell's background job ignores Ctrl-C. A child would inherit that, but not a handler.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)

    def call(*words, module="adpdeblur", **options):
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        defaults = {"text": True, "start_new_session": True, "env": os.environ | {"OMP_NUM_THREADS": "1"}}
        command = [sys.executable, "-m", module, *map(str, words)]
        processes.append(subprocess.Popen(command, **streams | defaults | options))
        return processes[-1]

    yield call
    signal.signal(signal.SIGINT, inherited)
    for process in processes:
        with process, suppress(ProcessLookupError):
            if sys.platform == "win32":
                subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)
            else:
                os.killpg(process.pid, signal.SIGKILL)  # with any children


@pytest.fixture
def picture():
    """Writes a small crop of a sample. Each call takes another crop, so results can be told apart."""
    written = []

    def write(name, sample="chelsea_motion5.png", size=(32, 24), corner=None):
        x, y = corner or (100 + 3 * len(written), 90)
        path = Path(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        with Image.open(SAMPLES / sample) as image:
            image.crop((x, y, x + size[0], y + size[1])).save(path)
        written.append(path)
        return path

    return write


@pytest.fixture
def pixels():
    def read(path):
        with Image.open(path) as image:
            return np.asarray(image)

    return read


@pytest.fixture
def snapshot():
    """Every file below a folder, hidden ones too, with its content."""
    return lambda top=".": {
        path.relative_to(top).as_posix(): path.read_bytes() for path in Path(top).rglob("*") if path.is_file()
    }
