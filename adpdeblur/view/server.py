"""Serves a session on the loopback, to the one browser that was given its address."""

import html
import json
import mimetypes
import os
import secrets
import socket
import tempfile
import threading
import webbrowser
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit

import msgspec
import uvicorn
from msgspec import Meta, Struct
from PIL.Image import Image
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from adpdeblur.errors import InputError
from adpdeblur.jobs.record import explain
from adpdeblur.view.planes import encode
from adpdeblur.view.session import Session
from adpdeblur.view.shoot import Entry, Outdated
from adpdeblur.view.state import Levels, Position
from adpdeblur.view.worker import Cancelled

LARGEST_BODY = 1 << 18  # bytes
_STATIC = Path(__file__).with_name("static")
_HOST = "127.0.0.1"
_LOOPBACK_NAMES = ("127.0.0.1", "localhost", "[::1]")
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' blob: data:; frame-ancestors 'none'",
    "Referrer-Policy": "same-origin",  # the address holds the token
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class _Poll(Struct):
    selected: str | None = None
    in_view: list[str] = []
    known: str | None = None


class _Original(Struct):
    position: Position
    levels: Levels


class _Crop(Struct):
    candidate: Annotated[int, Meta(ge=1, le=99)] | None = None


def _json(content: object, status: int = 200) -> Response:
    """In ASCII, since a file's name may hold bytes that are no text."""
    return Response(json.dumps(content), status, media_type="application/json")


def _respond(act: Callable[[], object]) -> Response:
    """A failure has a `kind`, by which the page knows whether the file is to blame."""
    try:
        answer = act()
        if isinstance(answer, Image):
            content, media_type = encode(answer)
            return Response(content, media_type=media_type)
        return answer if isinstance(answer, Response) else _json(answer)
    except Outdated:
        return _json({"kind": "outdated", "error": "The file has been changed or moved."}, 410)
    except (Cancelled, CancelledError):
        return _json({"kind": "cancelled", "error": "A later request has taken its place."}, 409)
    except msgspec.MsgspecError as error:
        return _json({"kind": "refused", "error": f"The request is not valid: {error}."}, 400)
    except Exception as error:
        return _json({"kind": "refused", "error": explain(error)}, 422 if isinstance(error, InputError) else 500)


def _routes(session: Session) -> list[Route]:
    def route(method: str, path: str, act: Callable[..., object], body: Any = None) -> Route:
        """`act` runs in a thread. It gets the entry if the path names one, and then the body if that has a type."""

        async def handle(request: Request) -> Response:
            content = await request.body()

            def call() -> object:
                arguments: list[object] = []
                if "id" in request.path_params:
                    arguments.append(session.shoot.find(request.path_params["id"]))
                if body is not None:
                    arguments.append(msgspec.json.decode(content, type=body))
                return act(*arguments)

            return await run_in_threadpool(_respond, call)

        return Route(path, handle, methods=[method])

    def select(entry: Entry) -> object:
        session.select(entry)
        return session.describe(entry)

    return [
        route("POST", "/status", lambda poll: session.status(poll.selected, poll.in_view, poll.known), _Poll),
        route("POST", "/export", lambda: session.exports.start(None)),
        route("DELETE", "/export", session.exports.worker.cancel),
        route("PATCH", "/pictures/{id}", session.change, dict[str, Any]),
        route("POST", "/pictures/{id}/select", select),
        route(
            "GET", "/pictures/{id}/thumbnail", lambda entry: Response(entry.look().thumbnail, media_type="image/webp")
        ),
        route(
            "POST",
            "/pictures/{id}/original",
            lambda entry, asked: session.original(entry, asked.position, asked.levels),
            _Original,
        ),
        route("POST", "/pictures/{id}/find", session.find),
        route("POST", "/pictures/{id}/preview", session.preview),
        route("POST", "/pictures/{id}/crop", lambda entry, asked: session.crop(entry, asked.candidate), _Crop),
        route("POST", "/pictures/{id}/export", session.exports.start),
    ]


class _Gate:
    """Any site that the user visits, and any other user of the machine, can send requests to a port.

    The page takes the token as `?token=`. All else lies under /TOKEN/, since a module's import has no query.
    """

    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app, self._token = app, token.encode()

    def _refusal(self, request: Request) -> tuple[str, int] | None:
        headers, path = request.headers, request.scope["path"]
        host = headers.get("host", "")
        name, _, port = host.rpartition(":")
        # Another name for this address may be an attacker's. Another port is the near end of a tunnel.
        if (name if port.isdecimal() else host) not in _LOOPBACK_NAMES:
            return "This page answers only under the names 127.0.0.1 and localhost. From elsewhere, use ssh -L.", 403
        if "origin" in headers and urlsplit(headers["origin"])[:2] != ("http", host):
            return "Other sites may not use this page.", 403
        token = request.query_params.get("token", "") if path == "/" else path[1:].partition("/")[0]
        if not secrets.compare_digest(token.encode(errors="replace"), self._token):
            return "Open the address that `adpdeblur view` printed, with its token.", 403
        if "transfer-encoding" in headers:
            return "A request must state its length.", 411
        if int(headers.get("content-length", 0)) > LARGEST_BODY:
            return "The request is too large.", 413
        return None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        refusal = self._refusal(Request(scope))
        app = PlainTextResponse(*refusal) if refusal else self._app
        await app(scope, receive, send_with_headers)


class Server:
    def __init__(self, session: Session, port: int) -> None:
        self._token = secrets.token_urlsafe(24)
        self._launchers: list[Path] = []
        self.address = f"http://{_HOST}:{port}/?token={self._token}"
        routes = [*_routes(session), Mount("/static", StaticFiles(directory=_STATIC))]
        self.app = _Gate(
            Starlette(routes=[Route("/", self._index), Mount(f"/{self._token}", routes=routes)]), self._token
        )

    def _index(self, request: Request) -> Response:
        self.remove_launchers()
        page = (_STATIC / "index.html").read_text("utf-8")
        return HTMLResponse(page.replace("{base}", html.escape(f"/{self._token}/")))

    def open_browser(self) -> bool:
        """Whether one was started. It gets a private file that leads on, since all users can read a command line.

        The file lies in the home folder until the page is loaded. A browser from a snap can read no other.
        """
        try:
            descriptor, name = tempfile.mkstemp(".html", "adpdeblur-view-", Path.home())
            self._launchers.append(Path(name))
            with os.fdopen(descriptor, "w") as file:
                file.write(f'<!doctype html><meta http-equiv="refresh" content="0; url={html.escape(self.address)}">')
        except OSError:
            return False
        if webbrowser.open(Path(name).as_uri()):
            return True
        self.remove_launchers()
        return False

    def remove_launchers(self) -> None:
        for path in self._launchers:
            path.unlink(missing_ok=True)


@contextmanager
def serve(session: Session, port: int) -> Iterator[Server]:
    """The server has a thread of its own, so the signals stay with the caller."""
    try:
        listener = socket.create_server((_HOST, port))
    except OSError as error:
        remedy = "give another, or 0 for a free one"
        raise InputError(f"--port {port}: cannot be used ({error.strerror}); {remedy}") from None
    mimetypes.add_type("text/javascript", ".js")  # the Windows registry may say otherwise
    server = Server(session, listener.getsockname()[1])
    config = uvicorn.Config(server.app, log_level="critical", lifespan="off", ws="none", timeout_graceful_shutdown=1)
    engine = uvicorn.Server(config)
    thread = threading.Thread(target=engine.run, args=([listener],), daemon=True)
    try:
        import adpdeblur.pipeline  # noqa: F401 (threads that import it together can lock each other out)

        thread.start()
        session.start()
        yield server
    finally:
        server.remove_launchers()
        session.close()
        engine.should_exit = True
        if thread.is_alive():
            thread.join(2)
        listener.close()
