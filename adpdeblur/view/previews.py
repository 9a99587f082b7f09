"""Finding the blur of a picture's part once, and restoring a box of it under any choices."""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.formats import Picture
from adpdeblur.formats.header import Header
from adpdeblur.jobs.inputs.parts import Part
from adpdeblur.jobs.inputs.pictures import Framed, framed
from adpdeblur.jobs.inputs.region import Region
from adpdeblur.jobs.plan import Job
from adpdeblur.jobs.record import Record
from adpdeblur.jobs.restore import measure_part, read_shared_header, restore_part, split_into_parts, with_measured
from adpdeblur.progress import Report
from adpdeblur.restore.result import Result
from adpdeblur.restore.stored import load_run
from adpdeblur.restore.tiling import margin
from adpdeblur.view.planes import Plane, fit_levels, sample_of
from adpdeblur.view.shoot import Entry
from adpdeblur.view.state import Choices, Levels, Position
from adpdeblur.view.worker import Worker

_WHOLE = 700_000  # downsampled pixels up to which a preview restores all of a part, and so is exact
_MARGIN, _GRID = 96, 32  # of the networks, in downsampled pixels
_KEPT_FILES, _KEPT_SEARCHES, _KEPT_RESTORATIONS = 2, 500, 8


class _Cache:
    """Keeps the values that were used last."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._values: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = threading.Lock()

    def find(self, key: Hashable) -> Any:
        with self._lock:
            if key in self._values:
                self._values.move_to_end(key)
            return self._values.get(key)

    def find_or_make(self, key: Hashable, make: Callable[[], Any]) -> Any:
        value = self.find(key)
        if value is None:
            value = make()
            with self._lock:
                self._values[key] = value
                if len(self._values) > self._size:
                    self._values.popitem(last=False)
        return value


class OpenFile:
    """An entry's picture in memory, with what follows from it alone."""

    def __init__(self, entry: Entry) -> None:
        self.entry = entry
        self.picture: Picture = entry.read()
        self._samples: dict[Hashable, np.ndarray] = {}
        self.restored_samples: dict[str, np.ndarray] = {}  # of each channel's brightest preview, for its levels
        self.withheld: dict[tuple[int, Choices], int] = {}  # the candidate, by the part and areas of its search
        self.is_measured = False  # a search has taken it for measured data

    @cached_property
    def _split(self) -> tuple[list[Part], list[str]]:
        return split_into_parts(self.entry.job, self.picture)

    @property
    def parts(self) -> list[Part]:
        return self._split[0]

    @property
    def kernel_warnings(self) -> list[str]:
        return self._split[1]

    @property
    def takes_areas(self) -> bool:
        """Whether `--find-in` and `--only` apply, as they do not to a signal or a volume."""
        try:
            return not self.picture.is_signal and not any(part.volume for part in self.parts)
        except InputError:  # the kernel does not suit the file, which the preview will say
            return False

    def plane(self, position: Position | None) -> Plane:
        try:
            is_volume = any(part.volume for part in self.parts)
        except InputError:  # as above
            is_volume = False
        return Plane.at(self.picture, position, is_volume=is_volume)

    def fit_levels(self, plane: Plane) -> Levels:
        restored = self.restored_samples.get(plane.channel_key)
        return fit_levels(plane, self.samples(plane), restored, is_measured=self.is_measured)

    @cached_property
    def header(self) -> Header:
        return read_shared_header(self.entry.job, self.picture, self.parts)

    def samples(self, plane: Plane) -> np.ndarray:
        key = plane.channel_key, plane.page.pixels.dtype
        if key not in self._samples:
            self._samples[key] = plane.samples()
        return self._samples[key]

    def parts_in(self, plane: Plane) -> tuple[int, ...]:
        """The indices of the parts that the plane shows. There are three for a volume in colour."""
        indices = []
        for index, part in enumerate(self.parts):
            if part.volume is None:
                is_shown = part.page == plane.index
            else:
                is_shown = plane.index in part.volume.pages and plane.channel.sample in (None, part.volume.sample)
            if is_shown:
                indices.append(index)
        if not indices:
            raise InputError("This channel is left as it is, since it has no kernel.")
        if len(indices) == 2:
            raise InputError("One of these colours is left as it is; choose a single channel.")
        return tuple(indices)

    def frame(self, region: Region | None) -> Framed:
        """Cut to the region. Pages of another size belong to other parts, and stay whole."""
        job = self.entry.job
        picture = self.picture
        if region:
            right, bottom = region.x + region.width, region.y + region.height
            pages = [
                page.cropped(*region) if page.size[0] >= right and page.size[1] >= bottom else page
                for page in picture.pages
            ]
            picture = replace(picture, pages=pages)
        return framed(picture, None, None, None, job.pipes).for_depth(job.request.bits)


@dataclass(frozen=True)
class Preview:
    pixels: np.ndarray  # the box on the plane: H×W×1 or H×W×3, or N for a signal
    residual: np.ndarray | None  # of measured data, like the pixels: the input less the result blurred again
    metrics: Record  # of the box and its surroundings
    is_whole: bool  # the surroundings are all of the part, so the export will have these pixels


class Previews:
    """Its methods wait for the worker, and raise `Cancelled` or `CancelledError` if a later request takes its place."""

    def __init__(self) -> None:
        self.worker = Worker()
        self._opening = threading.Lock()
        self._files = _Cache(_KEPT_FILES)
        self._searches = _Cache(_KEPT_SEARCHES)
        self._restorations = _Cache(_KEPT_RESTORATIONS)

    def open(self, entry: Entry) -> OpenFile:
        with self._opening:
            return self._files.find_or_make(entry.id, lambda: OpenFile(entry))

    def find(self, file: OpenFile, plane: Plane, choices: Choices) -> Record:
        """The metrics of the search on the plane's part."""
        index, areas = file.parts_in(plane)[0], choices.areas
        known = self._searches.find((file.entry.id, index, areas))
        if known:
            return known
        subject = file.entry.id, areas
        return self.worker.start(lambda report: self._measure(file, index, areas, report), subject).result()

    def restore(self, file: OpenFile, plane: Plane, choices: Choices, box: Region) -> Preview:
        indices = file.parts_in(plane)
        subject = file.entry.id, indices, choices, box
        return self.worker.start(lambda report: self._restore(file, plane, choices, box, report), subject).result()

    def _measure(self, file: OpenFile, index: int, choices: Choices, report: Report) -> Record:
        """On the whole part, so that a box is restored under the blur and the noise that the export will have."""
        choices = choices.under(choices.candidate)

        def measure() -> Record:
            job = replace(file.entry.job, request=choices.apply(file.entry.job.request))
            if choices.candidate:
                job = with_measured(job, self._measure(file, index, choices.areas, report))
            return measure_part(job, file.picture, file.frame(None), file.parts[index], index, file.header, report)

        return self._searches.find_or_make((file.entry.id, index, choices), measure)

    def _restore_around(
        self, file: OpenFile, index: int, choices: Choices, box: Region, report: Report
    ) -> tuple[Result, Region]:
        """The restoration of a region that holds the box, and that region."""
        part = file.parts[index]
        measured = self._measure(file, index, choices, report)
        request = choices.apply(file.entry.job.request)
        is_measured_data = measured["noise_model"]["kind"] != "white"
        file.is_measured |= is_measured_data
        request = replace(request, settings=replace(request.settings, residual=is_measured_data))
        job = with_measured(replace(file.entry.job, request=request), measured)
        region = _surroundings(box, file.picture, part, job)

        def restore() -> Result:
            return restore_part(job, file.picture, file.frame(region), part, index, file.header, report)

        result = self._restorations.find_or_make((file.entry.id, index, choices, region), restore)
        withheld = result.metrics.get("withheld")
        if withheld:
            file.withheld[index, choices.areas] = withheld
        return result, region

    def _restore(self, file: OpenFile, plane: Plane, choices: Choices, box: Region, report: Report) -> Preview:
        images, residuals, samples = [], [], []
        for index in file.parts_in(plane):
            result, region = self._restore_around(file, index, choices, box, report)
            inside = box._replace(x=box.x - region.x, y=box.y - region.y)
            part = file.parts[index]
            images.append(inside.cut(_on_plane(result.image, part, plane)))
            if result.residual is not None:
                residuals.append(inside.cut(_on_plane(result.residual, part, plane)))
            samples.append(sample_of(result.image if part.volume else plane.select(result.image)))
        _keep_brightest(file.restored_samples, plane.channel_key, np.concatenate(samples))
        residual = np.concatenate(residuals, -1) if len(residuals) == len(images) else None
        is_whole = (region.width, region.height) == plane.page.size
        return Preview(np.concatenate(images, -1), residual, result.metrics, is_whole)


def _on_plane(values: np.ndarray, part: Part, plane: Plane) -> np.ndarray:
    """What the plane shows of a part's H×W×C, Z×H×W or signal."""
    if part.volume:
        return values[part.volume.pages.index(plane.index), ..., None]
    return plane.select(values)


def _keep_brightest(known: dict[str, np.ndarray], key: str, samples: np.ndarray) -> None:
    """So that the levels hold still while the user moves through planes and settings."""
    if samples.size and (key not in known or samples.max() > known[key].max()):
        known[key] = samples


def _surroundings(box: Region, picture: Picture, part: Part, job: Job) -> Region:
    """The box with the margin that the solve and the judge need, on the grid that they have in the whole picture."""
    assert job.earlier is not None
    run = load_run(job.earlier.reusable).choose(job.request.candidate or None)
    width, height = picture.pages[part.page].size
    depth = len(part.volume.pages) if part.volume else 1
    factors = [run.estimate.factor or 1, *(each.factor for each in run.calibrations if each)]
    if picture.is_signal or width * height * depth <= _WHOLE * min(factors) ** 2:
        return Region(0, 0, width, height)
    longest = max(max(each.blur.kernel.shape[-2:]) for each in run.estimate.chosen)
    rim = max(_MARGIN * max(factors), margin(longest))
    grid = _GRID * math.lcm(*factors)
    left = max(box.x - rim, 0) // grid * grid
    top = max(box.y - rim, 0) // grid * grid
    right = min(box.x + box.width + rim, width)
    bottom = min(box.y + box.height + rim, height)
    return Region(left, top, right - left, bottom - top)
