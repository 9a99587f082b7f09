"""Who is answered, and how the browser learns the address."""

import stat
import sys
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

from adpdeblur.view.server import LARGEST_BODY


def test_only_its_own_page_is_answered(view, picture):
    client = view(picture("a.png"))
    assert client.server.address.startswith("http://127.0.0.1:")
    refused = (
        client.request("GET", "/"),
        client.request("GET", "/?token=x"),
        client.request("POST", "/x/status", {}),
        client.request("POST", "status", {}, Host="a.test"),
        client.request("POST", "status", {}, Host="localhost.a.test:80"),
        client.request("POST", "status", {}, Origin="http://a.test"),
        client.request("POST", "status", {}, Host="localhost:9000", Origin="http://localhost:9001"),
    )
    assert {status for status, _ in refused} == {403}
    assert client.request("POST", "status", **{"Content-Length": str(LARGEST_BODY + 1)})[0] == 413
    assert client.request("GET", "static/../server.py")[0] == 404
    assert client.request("PATCH", client.path("a.png"), {"choices": {"strength": 9}})[0] == 400


def test_a_tunnel_on_another_port_is_answered(view, picture):
    client = view(picture("a.png"))
    assert client.request("POST", "status", {}, Host="localhost:9000", Origin="http://localhost:9000")[0] == 200


def test_the_token_reaches_the_browser_in_a_private_file(view, picture, monkeypatch, tmp_path):
    client, opened = view(picture("a.png")), []
    monkeypatch.setattr(Path, "home", lambda: tmp_path)
    monkeypatch.setattr("webbrowser.open", lambda address: opened.append(address) or True)
    assert client.server.open_browser()
    query = urlsplit(client.server.address).query
    launcher = Path(url2pathname(urlsplit(opened[0]).path))
    assert query.removeprefix("token=") not in opened[0]
    assert client.server.address in launcher.read_text()
    assert sys.platform == "win32" or stat.S_IMODE(launcher.stat().st_mode) == 0o600
    client.ask("GET", f"/?{query}")
    assert not launcher.exists()
