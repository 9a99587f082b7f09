"""Serves the page on the loopback until Ctrl-C."""

import mimetypes
import secrets
import socket
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import uvicorn

from adpdeblur.errors import InputError
from adpdeblur.jobs.inputs.pipes import is_pipe
from adpdeblur.jobs.plan import Destination, Job, Request, plan_jobs
from adpdeblur.jobs.process import import_torch
from adpdeblur.view.guard import Guard
from adpdeblur.view.routes import Page, application

_HOST = "127.0.0.1"


def page_of(
    named: Sequence[Path], request: Request, destination: Destination, options: list[str], note: Callable[[str], None]
) -> Page:
    if piped := next((path for path in (*named, *request.aids) if is_pipe(path)), None):
        raise InputError(f"{piped}: is a pipe, and the page reads its files more than once; name a file or a folder")

    def plan(note: Callable[[str], None] = lambda _: None) -> list[Job]:
        return plan_jobs(named, request, destination, note)

    return Page(plan(note), plan, options)


@contextmanager
def served(page: Page, port: int) -> Iterator[str]:
    """Gives the address. The server has a thread of its own, so the signals stay with the caller."""
    try:
        listener = socket.create_server((_HOST, port))
    except OSError as error:
        raise InputError(
            f"--port {port}: cannot be used ({error.strerror}); give another, or 0 for a free one"
        ) from None
    mimetypes.add_type("text/javascript", ".js")  # the Windows registry may say otherwise
    token, port = secrets.token_urlsafe(24), listener.getsockname()[1]
    app = Guard(application(page, token), token, port)
    server = uvicorn.Server(
        uvicorn.Config(app, log_level="critical", lifespan="off", ws="none", timeout_graceful_shutdown=1)
    )
    serving = threading.Thread(target=server.run, args=([listener],), daemon=True)
    try:
        import_torch()
        import adpdeblur.pipeline  # noqa: F401 (threads that import it together can lock each other out)

        serving.start()
        threading.Thread(target=page.sort, daemon=True).start()
        yield f"http://{_HOST}:{port}/?token={token}"
    finally:
        page.close()
        server.should_exit = True
        if serving.is_alive():
            serving.join(2)
        listener.close()
