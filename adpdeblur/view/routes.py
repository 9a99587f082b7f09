"""What the page can ask for."""

import asyncio
import html
import json
import threading
from collections.abc import Callable
from itertools import takewhile
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec
import numpy as np
from msgspec import Meta, Struct
from PIL.Image import Image
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import HTMLResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from adpdeblur.errors import InputError
from adpdeblur.jobs.inputs.region import Region
from adpdeblur.jobs.plan import Job
from adpdeblur.jobs.record import describe_gain, explain
from adpdeblur.observation.observation import round_to_type
from adpdeblur.progress import Report
from adpdeblur.view.blurs import blurs_of
from adpdeblur.view.choices import Choices, Rectangle
from adpdeblur.view.exporting import Exports
from adpdeblur.view.lanes import Lane
from adpdeblur.view.previews import Previews
from adpdeblur.view.shoot import Shoot
from adpdeblur.view.showing import Levels, data_url, encoded, image_of

STATIC = Path(__file__).with_name("static")
_POLL = 0.1  # seconds
Body = TypeVar("Body")
_Number = Annotated[int, Meta(ge=0)]


class _Shown(Struct):
    plane: _Number = 0
    stretch: bool = False


class _Preview(Struct):
    choices: Choices
    box: Rectangle
    shown: _Shown


class _Export(Struct):
    choices: dict[_Number, Choices]
    all_blurred: bool = False


def _json(content: object, status: int = 200) -> Response:
    """In ASCII, since a file's name may hold bytes that are no text."""
    return Response(json.dumps(content), status, media_type="application/json")


async def _body(request: Request, kind: type[Body]) -> Body:
    return msgspec.json.decode(await request.body(), type=kind)


def _told(lane: Lane) -> dict[str, Any] | None:
    if (task := lane.current) is None:
        return None
    return {name: getattr(task.progress, name) for name in ("stage", "share", "done", "total")}


class Page:
    """`jobs` has one for each input. `plan` makes them anew, for the files that are there at the time."""

    def __init__(self, jobs: list[Job], plan: Callable[[], list[Job]], options: list[str]) -> None:
        self.shoot, self._jobs, self._options = Shoot([job.paths.source for job in jobs]), jobs, options
        self.previews = Previews(self.shoot, jobs)
        self.exports = Exports(self.shoot, self.previews, plan)
        self._trying, self._exporting, self._closed = Lane(), Lane(), threading.Event()

    def sort(self) -> None:
        """Looks at every picture, whenever nothing else is asked for."""
        while (number := self.shoot.next_unseen()) is not None and not self._closed.is_set():
            if (self._trying.current or self._exporting.current) and number not in self.shoot.in_view:
                self._closed.wait(_POLL)
            else:
                self.shoot.look(number)

    def close(self) -> None:
        """Only an export has files to clear up."""
        self._closed.set()
        self._trying.close(wait=False)
        self._exporting.close(wait=True)

    def _number(self, request: Request) -> int:
        return self._checked(request.path_params["number"])

    def _checked(self, number: int) -> int:
        if number >= len(self.shoot.inputs):
            raise HTTPException(404)
        return number

    async def _tried(self, request: Request, work: Callable[[Report], object]) -> Response:
        """A request that the page has given up is cancelled."""
        task = self._trying.start(work)
        outcome = asyncio.wrap_future(task.future)
        while not (await asyncio.wait([outcome], timeout=_POLL))[0]:
            if self._closed.is_set() or await request.is_disconnected():
                task.is_cancelled = True
                return _json({"error": "cancelled"}, 409)
        return _json(outcome.result())

    def files(self, request: Request) -> Response:
        paths = [path.absolute() for path in self.shoot.inputs]
        shared = len(
            list(
                takewhile(lambda parts: len(set(parts)) == 1, zip(*(path.parent.parts for path in paths), strict=False))
            )
        )
        return _json([str(Path(*path.parts[shared:])) for path in paths])

    async def status(self, request: Request) -> Response:
        self.shoot.in_view = [self._checked(each) for each in await _body(request, list[_Number])]
        looks, exports = self.shoot.looks, self.exports
        return _json(
            {
                "verdicts": [looks[at].verdict if at in looks else None for at in range(len(self.shoot.inputs))],
                "trying": _told(self._trying),
                "exporting": _told(self._exporting),
                "exported": dict(exports.results),
                "latest": list(exports.latest),
            }
        )

    def thumbnail(self, request: Request) -> Response:
        return Response(self.shoot.look(self._number(request)).thumbnail, media_type="image/jpeg")

    def facts(self, request: Request) -> Response:
        picture = self.shoot.picture(self._number(request))
        sizes = [page.size for page in picture.pages]
        return _json({"sizes": sizes, "is_dim": Levels.of(picture).is_dim, "warnings": picture.warnings})

    def _plane(self, number: int, shown: _Shown) -> int:
        if shown.plane >= len(self.shoot.picture(number).pages):
            raise HTTPException(404)
        return shown.plane

    def _image(self, number: int, shown: _Shown, pixels: np.ndarray | None = None) -> Image:
        """The input, or these pixels in its place."""
        picture = self.shoot.picture(number)
        page = picture.pages[self._plane(number, shown)]
        if pixels is not None and pixels.dtype != page.pixels.dtype and not shown.stretch:  # counts, as floats
            pixels = round_to_type(np.nan_to_num(pixels), page.pixels.dtype)
        return image_of(page.pixels if pixels is None else pixels, page, Levels.of(picture) if shown.stretch else None)

    def original(self, request: Request) -> Response:
        shown = msgspec.convert(dict(request.query_params), _Shown, strict=False)
        content, media_type = encoded(self._image(self._number(request), shown))
        return Response(content, media_type=media_type)

    async def find(self, request: Request) -> Response:
        number, choices = self._number(request), await _body(request, Choices)

        def work(report: Report) -> object:
            record = self.previews.found(number, choices.of_the_search, report)
            size = self.shoot.picture(number).pages[0].size
            return {"blurs": blurs_of(record, size), "warnings": record["warnings"], "verdict": record["verdict"]}

        return await self._tried(request, work)

    async def preview(self, request: Request) -> Response:
        number, asked = self._number(request), await _body(request, _Preview)

        def work(report: Report) -> object:
            pixels, metrics = self.previews.restored(
                number, asked.choices, Region(*asked.box), self._plane(number, asked.shown), report
            )
            job = self._jobs[number]
            return {
                "image": data_url(self._image(number, asked.shown, pixels)),
                "prospect": describe_gain(metrics),
                "warnings": metrics["warnings"],
                "command": asked.choices.command(job.paths.source, self._options, job.paths.metrics),
            }

        return await self._tried(request, work)

    async def export(self, request: Request) -> Response:
        if request.method == "DELETE":
            self._exporting.cancel()
            return _json(None)
        asked = await _body(request, _Export)
        choices = {self._checked(number): each for number, each in asked.choices.items()}
        if self._exporting.current:
            raise InputError("An export is running; wait for it, or cancel it.")
        self._exporting.start(lambda report: self.exports.run(choices, asked.all_blurred, report))
        return _json(None)


async def _failure(request: Request, error: Exception) -> Response:
    if isinstance(error, msgspec.MsgspecError):
        return _json({"error": f"The request is not valid: {error}."}, 400)
    return _json({"error": explain(error)}, 422 if isinstance(error, InputError) else 500)


def application(page: Page, token: str) -> Starlette:
    def index(request: Request) -> Response:
        return HTMLResponse((STATIC / "index.html").read_text("utf-8").replace("{base}", html.escape(f"/{token}/")))

    routes = [
        Route("/files", page.files),
        Route("/status", page.status, methods=["POST"]),
        Route("/files/{number:int}", page.facts),
        Route("/files/{number:int}/thumbnail", page.thumbnail),
        Route("/files/{number:int}/original", page.original),
        Route("/files/{number:int}/find", page.find, methods=["POST"]),
        Route("/files/{number:int}/preview", page.preview, methods=["POST"]),
        Route("/export", page.export, methods=["POST", "DELETE"]),
        Mount("/static", StaticFiles(directory=STATIC)),
    ]
    handlers = dict.fromkeys((InputError, msgspec.MsgspecError, Exception), _failure)
    return Starlette(routes=[Route("/", index), Mount(f"/{token}", routes=routes)], exception_handlers=handlers)
