import json
import shutil
import time
from contextlib import ExitStack
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from PIL import Image

from adpdeblur.jobs.plan import Destination, Request
from adpdeblur.settings import resolve
from adpdeblur.view.server import serve
from adpdeblur.view.session import Session

SAMPLES = Path(__file__).parents[2] / "sample_images"
SEARCH = {"preset": "fast", "vary": "none"}
# The cheapest real restoration, for tests in which the mathematics is beside the point.
QUICK = {"kernel": "disk:2", "method": "fixed", "regulariser": "tv", "noise": "0.02", "max_lower_iterations": "5"}


@pytest.fixture(autouse=True)
def working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("platformdirs.user_state_path", lambda *_, **__: tmp_path / "state")


@pytest.fixture
def picture():
    """Writes a crop of a sample. Each call takes another, since equal files share their state."""
    written = []

    def write(name, sample="coffee_disk.png", size=(64, 64)):
        x, y = 160 + len(written), 120
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Image.open(SAMPLES / sample).crop((x, y, x + size[0], y + size[1])).save(name)
        written.append(name)
        return Path(name)

    return write


@pytest.fixture
def shoot(picture):
    """A soft picture whose name looks like markup, a sharp one, and a damaged one."""
    picture("shoot/a &lt;b&gt;  'soft'.png", size=(176, 144))
    picture("shoot/b.png", "coffee.png", size=(176, 144))
    shutil.copy(__file__, "shoot/c.png")
    return "shoot"


class Client:
    """Asks a running server as the page does, and knows the pictures by their names."""

    def __init__(self, session, server):
        self.session, self.server = session, server

    def request(self, method, path, body=None, **headers):
        parts = urlsplit(self.server.address)
        path = path if path.startswith("/") else f"/{parts.query.removeprefix('token=')}/{path}"
        connection = HTTPConnection(parts.netloc, timeout=100)
        connection.request(method, path, None if body is None else json.dumps(body), headers)
        with connection.getresponse() as response:
            is_json = response.headers["content-type"] == "application/json"
            return response.status, json.load(response) if is_json else response.read()

    def ask(self, method, path, body=None):
        status, answer = self.request(method, path, body)
        assert status == 200, answer
        return answer

    def status(self):
        self.session.rescan()  # as it does by itself every second
        return self.ask("POST", "status", {})

    def pictures(self):
        return {Path(each["name"]).as_posix(): each for each in self.status()["pictures"]}

    def path(self, name):
        return f"pictures/{self.pictures()[name]['id']}"

    def post(self, name, action, body=None):
        return self.ask("POST", f"{self.path(name)}/{action}", body)

    def change(self, name, **changes):
        return self.ask("PATCH", self.path(name), changes)

    def wait_for_export(self):
        while (batch := self.ask("POST", "status", {})["batch"])["status"] == "running":
            time.sleep(0.02)
        return batch

    def export(self, name=None):
        """One picture or all. Returns what became of them."""
        self.ask("POST", f"{self.path(name)}/export" if name else "export")
        return self.wait_for_export()["counts"]


@pytest.fixture
def view():
    """Starts `adpdeblur view` in this process, after ending the last one."""
    with ExitStack() as running:

        def start(*inputs, searches=False, recursive=False, **options):
            running.close()
            options = (SEARCH if searches else QUICK) | options
            flags = [word for name, value in options.items() for word in (f"--{name.replace('_', '-')}", value)]
            kernel = options.pop("kernel", None)
            request = Request("deblur", resolve(options), kernel)
            session = Session([Path(each) for each in inputs], request, Destination(recursive=recursive), flags, print)
            return Client(session, running.enter_context(serve(session, 0)))

        start.stop = running.close
        yield start
