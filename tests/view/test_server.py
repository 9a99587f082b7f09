import base64
import io
import json
import shlex
import time
from http.client import HTTPConnection
from urllib.parse import urlsplit

import numpy as np
import pytest
from PIL import Image

from adpdeblur.cli.app import run
from adpdeblur.view.guard import LARGEST_BODY


@pytest.fixture
def ask(address):
    parts = urlsplit(address)

    def call(path, body=None, **headers):
        connection = HTTPConnection(parts.netloc, timeout=100)
        path = path if path.startswith("/") else f"/{parts.query.removeprefix('token=')}/{path}"
        connection.request(
            "GET" if body is None else "POST", path, (body is not None and json.dumps(body)) or None, headers
        )
        with connection.getresponse() as response:
            is_json = response.headers["content-type"] == "application/json"
            return response.status, json.load(response) if is_json else response.read()

    return call


def test_only_its_own_page_is_answered(ask, address):
    assert address.startswith("http://127.0.0.1:")
    assert ask("files")[0] == 200
    refused = (
        ask("/"),
        ask("/?token=x"),
        ask("/x/files"),
        ask("files", Host="a.test"),
        ask("files", Origin="http://a.test"),
    )
    assert [status for status, _ in refused] == [403] * 5
    assert ask("files", **{"Content-Length": str(LARGEST_BODY + 1)})[0] == 413
    assert [ask(path)[0] for path in ("files/3", "static/../routes.py")] == [404, 404]
    assert ask("files/0/find", {"strength": 9})[0] == 400


def test_the_preview_the_export_and_the_command_agree(ask):
    choices = {"candidate": 2, "strength": 0.8, "smooth": 2}
    status, made = ask("files/0/preview", {"choices": choices, "box": [30, 20, 100, 90], "shown": {}})
    assert status == 200
    ask("export", {"choices": {"0": choices}, "all_blurred": True})
    while (state := ask("status", [0])[1])["exporting"]:
        time.sleep(0.05)
    assert state["verdicts"] == ["blurred", "sharp", "failed"]
    [exported] = state["exported"].values()
    written = np.array(Image.open(exported["output"]))
    preview = Image.open(io.BytesIO(base64.b64decode(made["image"].partition(",")[2])))
    np.testing.assert_array_equal(preview, written[20:110, 30:130])
    for command in made["command"].split(" && "):
        assert run(shlex.split(command)[1:]) == 0
    np.testing.assert_array_equal(Image.open(exported["output"]), written)
