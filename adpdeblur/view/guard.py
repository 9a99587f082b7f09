"""Lets in only the browser that was given the address. Any site that the user visits can send requests to a port."""

import secrets
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

LARGEST_BODY = 1 << 18
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' blob: data:; frame-ancestors 'none'",
    "Referrer-Policy": "same-origin",  # the address holds the token
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class Guard:
    """The page takes the token as `?token=`. All else lies under /TOKEN/, since a module's import has no query."""

    def __init__(self, app: ASGIApp, token: str, port: int) -> None:
        self._app, self._token = app, token.encode()
        self._hosts = [f"{name}:{port}" if port != 80 else name for name in ("127.0.0.1", "localhost")]

    def _refusal(self, request: Request) -> tuple[str, int] | None:
        headers, path = request.headers, request.scope["path"]
        if headers.get("host") not in self._hosts:  # another name for this address may be an attacker's
            return "This page answers only at 127.0.0.1.", 403
        if "origin" in headers and urlsplit(headers["origin"])[:2] != ("http", headers["host"]):
            return "Other sites may not use this page.", 403
        token = request.query_params.get("token", "") if path == "/" else path[1:].partition("/")[0]
        if not secrets.compare_digest(token.encode(errors="replace"), self._token):
            return "Open the address that `adpdeblur view` printed, with its token.", 403
        if "transfer-encoding" in headers:
            return "A request must state its length.", 411
        return ("The request is too large.", 413) if int(headers.get("content-length", 0)) > LARGEST_BODY else None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        refusal = self._refusal(Request(scope))
        await (PlainTextResponse(*refusal) if refusal else self._app)(scope, receive, with_headers)
