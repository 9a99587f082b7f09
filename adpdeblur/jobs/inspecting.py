"""Looking at a file, without writing any."""

import time
from pathlib import Path

from adpdeblur.formats import Picture
from adpdeblur.jobs.failures import explain
from adpdeblur.jobs.inputs.pictures import read_and_load_engine
from adpdeblur.jobs.inputs.pipes import Pipes
from adpdeblur.jobs.results.record import Record, error_record, new_record

_MOST_PAGES = 5


def verdict_on(picture: Picture, threads: int | None = None) -> Record:
    """Of several pages a few are looked at, and the sharpest speaks: a stack is out of focus at both ends."""
    from adpdeblur.restore.inspecting import inspected

    step = -(-len(picture.pages) // _MOST_PAGES)
    verdicts = [inspected(page.pixels, page.mask, threads) for page in picture.pages[step // 2 :: step]]
    return max(verdicts, key=lambda each: each["sharpness"])


def inspect_file(source: Path, threads: int | None = None) -> Record:
    """A failure becomes an error record, so that the rest of a folder goes on."""
    try:
        picture = read_and_load_engine(source, Pipes.drain([source]))
        started = time.perf_counter()
        facts = {"warnings": picture.warnings, **verdict_on(picture, threads)}
        return new_record("inspect", source) | facts | {"seconds": round(time.perf_counter() - started, 3)}
    except Exception as error:
        return error_record("inspect", source, explain(error))
