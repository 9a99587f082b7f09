"""Finding a picture's blur once, and restoring a box of it under any choices."""

import math
from dataclasses import replace

import msgspec
import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.formats import Picture
from adpdeblur.jobs.inputs.config import Earlier
from adpdeblur.jobs.inputs.pictures import Framed, framed
from adpdeblur.jobs.inputs.region import Region
from adpdeblur.jobs.plan import Job
from adpdeblur.jobs.record import Record
from adpdeblur.jobs.restore import merge_metrics, read_shared_header, restore_part, restore_parts, split_into_parts
from adpdeblur.progress import Report
from adpdeblur.view.choices import Choices
from adpdeblur.view.shoot import Shoot

_WHOLE = 700_000  # pixels of the shrunk picture up to which a preview restores all of it, and so is exact
_MARGIN, _GRID = 96, 32  # of the networks, in pixels of the shrunk picture
_KEPT, _PREVIEWS_KEPT = 200, 6


def _remember(cache: dict, key: object, value: object, most: int) -> None:
    cache[key] = value
    for oldest in list(cache)[:-most]:
        cache.pop(oldest, None)


class Previews:
    def __init__(self, shoot: Shoot, jobs: list[Job]) -> None:
        self._shoot, self._jobs = shoot, jobs
        self._found: dict[object, Record] = {}
        self._restored: dict[object, tuple[np.ndarray, Record]] = {}

    def _framed(self, job: Job, picture: Picture, region: Region | None) -> Framed:
        return framed(picture, None, job.mask, region, job.pipes).for_depth(32 if job.request.bits == 32 else None)

    def found(self, number: int, choices: Choices, report: Report) -> Record:
        """The metrics of a run that measures all and restores nothing."""
        choices = Choices(choices.find_in, choices.only, choices.candidate, strength=0)
        if (record := self._found.get(key := (number, self._shoot.version(number), choices))) is None:
            job = replace(self._jobs[number], request=choices.applied(self._jobs[number].request))
            if choices.candidate:
                job = replace(job, earlier=self._earlier(self.found(number, choices.of_the_search, report)))
            parts, warnings = split_into_parts(job, picture := self._shoot.picture(number))
            record = merge_metrics(restore_parts(job, picture, self._framed(job, picture, None), parts, report), parts)
            record["warnings"] = warnings + record["warnings"]
            _remember(self._found, key, record, _KEPT)
        return record

    @staticmethod
    def _earlier(record: Record) -> Earlier:
        return Earlier(record["reusable"], None, "volume" in record)

    def job(self, job: Job, number: int, choices: Choices, report: Report) -> Job:
        """That restores under these choices, with no search."""
        earlier = self._earlier(self.found(number, choices, report))
        return replace(job, request=choices.applied(job.request), earlier=earlier)

    def restored(
        self, number: int, choices: Choices, box: Region, page: int, report: Report
    ) -> tuple[np.ndarray, Record]:
        """The box on that page, and the metrics of the part around it."""
        job, picture = self.job(self._jobs[number], number, choices, report), self._shoot.picture(number)
        before = picture.pages[page].cropped(*box).pixels
        parts = split_into_parts(job, picture)[0]
        result, metrics = before.astype(np.float32 if job.request.bits == 32 else before.dtype), Record()
        for index, part in enumerate(parts):
            if page in (pages := part.volume.pages if part.volume else (part.page,)):
                region = _around(box, picture.pages[page].size, len(pages), job, index)
                key = number, self._shoot.version(number), index, region, msgspec.structs.astuple(choices)
                if key not in self._restored:
                    made = restore_part(
                        job,
                        picture,
                        self._framed(job, picture, region),
                        part,
                        index,
                        read_shared_header(job, picture, parts),
                        report,
                    )
                    _remember(self._restored, key, (made.image, made.metrics), _PREVIEWS_KEPT)
                (image, metrics), inside = self._restored[key], box._replace(x=box.x - region.x, y=box.y - region.y)
                if part.volume:
                    result[..., part.volume.sample] = inside.cut(image[pages.index(page)])
                else:
                    result = inside.cut(image)
        if not metrics:
            raise InputError("This plane is left as it is, since its channel has no kernel.")
        return result, metrics


def _around(box: Region, size: tuple[int, int], depth: int, job: Job, index: int) -> Region:
    """With the margin that the solve and the judge need, on the grid that they have in the whole picture."""
    from adpdeblur.restore.stored import load_run
    from adpdeblur.restore.tiling import margin

    assert job.earlier is not None
    findings = load_run(job.earlier.reusable, index).choose(job.request.candidate)
    factors = [findings.estimate.factor or 1, *(model.factor for model in findings.calibrations if model)]
    if math.prod(size) * depth <= _WHOLE * min(factors) ** 2:
        return Region(0, 0, *size)
    longest = max(max(each.blur.kernel.shape[-2:]) for each in findings.estimate.chosen)
    rim, grid = max(_MARGIN * max(factors), margin(longest)), _GRID * math.lcm(*factors)
    left, top = (max(at - rim, 0) // grid * grid for at in box[:2])
    right, bottom = (min(at + side + rim, most) for at, side, most in zip(box[:2], box[2:], size, strict=True))
    return Region(left, top, right - left, bottom - top)
