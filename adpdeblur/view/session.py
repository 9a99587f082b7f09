"""One run of `adpdeblur view`: all that the page can ask and change, in plain values that are ready for JSON."""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import msgspec
from PIL.Image import Image

from adpdeblur import __version__
from adpdeblur.errors import InputError
from adpdeblur.jobs.inputs.region import Region
from adpdeblur.jobs.plan import Destination, Request
from adpdeblur.jobs.record import Record, describe_fit, describe_gain
from adpdeblur.progress import Progress
from adpdeblur.view import planes
from adpdeblur.view.blurs import describe_blurs
from adpdeblur.view.export import Exports, command_for
from adpdeblur.view.planes import Plane
from adpdeblur.view.previews import OpenFile, Previews
from adpdeblur.view.shoot import Entry, Outdated, Shoot, digest
from adpdeblur.view.state import Choices, Levels, PictureState, Position, Store

# The least side of a box in which a blur is searched. On the three blurred samples, 15 of 27 boxes of 48 to 96 px
# gained under 2 dB at a confidence above 0.8, and none of 9 of 128 px did. A long blur must also fit in several times.
_SMALLEST_AREA, _BLURS_IN_AN_AREA = 128, 5
_FIRST_BOX = 640  # px, unless the whole picture is hardly larger
_CROP = 256  # px of the box on which each runner-up is shown
_NEAR_PLANES = 2  # above and below a point of a volume, in which it is marked
_OUTCOMES = {
    "sharp": "sharp: there is nothing to undo",
    "restored": "restored",
    "partly": "partly restored: some blur is left",
    "unchanged": "unchanged: no blur could be undone",
}
_IDLE_SECONDS = 0.1
_RESCAN_SECONDS = 1.0
_RESCAN_REST = 20  # times as long as a scan took, so that a large shoot is not scanned all the time


class Session:
    """Making it checks the call. `flags` are the options that `deblur` needs to do the same for one input."""

    def __init__(
        self,
        named: Sequence[Path],
        request: Request,
        destination: Destination,
        flags: list[str],
        note: Callable[[str], None],
    ) -> None:
        self.shoot = Shoot(named, request, destination, note)
        self.previews = Previews()
        self.exports = Exports(self.shoot, lambda entry: self.state_of(entry).choices)
        self._flags = flags
        self._store = Store()
        self._selection_key = f"selected-{digest([path.absolute() for path in named])}"
        settings = request.settings
        self._search = digest([__version__, request.kernel, settings.preset, settings.vary, settings.volume])
        self._marks: dict[str, str] = {}  # of each entry's export, as of the last scan
        self._in_view: list[str] = []  # the entries that are looked at first
        self._changing = threading.Lock()
        self._closed = threading.Event()

    # In the background

    def start(self) -> None:
        for loop in (self._look_at_pictures, self._watch_files):
            threading.Thread(target=loop, daemon=True).start()

    def close(self) -> None:
        self._closed.set()
        self.previews.worker.close(wait=False)
        self.exports.worker.close(wait=True)  # it has files to clear up

    def _look_at_pictures(self) -> None:
        """Those in view at once, and the others whenever nothing else is asked for."""
        while not self._closed.is_set():
            unseen = [entry for entry in self.shoot.entries if entry.verdict is None]
            wanted = [entry for entry in unseen if entry.id in self._in_view]
            if not (self.previews.worker.is_busy or self.exports.worker.is_busy):
                wanted += unseen
            if not wanted:
                self._closed.wait(_IDLE_SECONDS)
                continue
            try:
                wanted[0].look()
                self._update_mark(wanted[0])
            except Outdated:
                self.shoot.rescan()
                self._closed.wait(_IDLE_SECONDS)  # it may still be being copied

    def _watch_files(self) -> None:
        pause = _RESCAN_SECONDS
        while not self._closed.wait(pause):
            started = time.thread_time()
            self.rescan()
            pause = max(_RESCAN_SECONDS, _RESCAN_REST * (time.thread_time() - started))

    def rescan(self) -> None:
        self._store.flush()
        self.shoot.rescan()
        for entry in self.shoot.entries:
            if entry.verdict:
                self._update_mark(entry)

    def _update_mark(self, entry: Entry) -> None:
        with suppress(Outdated, OSError):  # the next scan takes it up
            self._describe_export(entry)

    # The state

    def state_of(self, entry: Entry) -> PictureState:
        """A picture that has a result and no state yet starts from the choices of that result."""
        state = self._store.load(entry.content, PictureState) if entry.content else None
        if state is not None:
            return state if state.search == self._search else state.without_candidate()
        result = self.exports.result_of(entry)
        if result is None or result.choices is None:
            return PictureState()
        state = PictureState(result.choices)
        return state.without_candidate() if result.differences else state

    def change(self, entry: Entry, changes: Record) -> Record:
        """`changes` are as `PictureState.updated` takes them. Returns the new `describe`."""
        file = self.previews.open(entry)
        with self._changing:
            before = self.state_of(entry)
            state = before.updated(changes | {"search": self._search})
            if state.choices.areas != before.choices.areas:
                _check_areas(file, state.choices)
            self._store.save(str(entry.content), state)
        return self.describe(entry)

    def select(self, entry: Entry) -> None:
        if self._store.load(self._selection_key, str) != entry.place:
            self._store.save(self._selection_key, entry.place)

    # What the page shows

    def status(self, selected: str | None, in_view: list[str], known: str | None) -> Record:
        """All that changes unasked. The list of pictures is left out while its `edition` is the `known` one."""
        self._in_view = in_view
        entries = self.shoot.entries
        own = None
        with suppress(Outdated):
            entry = self.shoot.find(selected or "")
            own = {
                "id": entry.id,
                "revision": self._revision(entry),
                "export": self._describe_export(entry),
                "error": entry.error,
            }
        pictures = [
            {
                "id": each.id,
                "place": each.place,
                "name": each.name,
                "verdict": each.verdict,
                "mark": self._marks.get(each.id),
            }
            for each in entries
        ]
        edition = digest(pictures)
        batch = self.exports.batch
        return {
            "edition": edition,
            "pictures": None if edition == known else pictures,
            "last_selected": self._store.load(self._selection_key, str),
            "selected": own,
            "trying": _describe_progress(self.previews.worker.progress),
            "exporting": _describe_progress(self.exports.worker.progress),
            "batch": batch and {"status": batch.status, "counts": dict(batch.counts)},
            "failure": self.shoot.failure or self._store.failure,
        }

    def _revision(self, entry: Entry) -> str:
        """Tells a tab that another one has changed the picture's state, or that its result has another name."""
        return digest([self.state_of(entry), entry.job.paths.metrics])

    def _describe_export(self, entry: Entry) -> Record:
        result = self.exports.result_of(entry)
        error = self.exports.failure_of(entry)
        standing = result.standing(self.state_of(entry).choices) if result else "none"
        self._marks[entry.id] = "failed" if error else standing
        facts: Record = {"standing": standing, "error": error}
        if result:
            facts |= {"output": str(result.output), "differences": result.differences}
        if result and standing == "current":
            facts |= {"outcome": result.outcome, "warnings": result.warnings}
        return facts

    def describe(self, entry: Entry) -> Record:
        """The picture's state, with the defaults filled in, and all that follows from it at once."""
        file, state = self.previews.open(entry), self.state_of(entry)
        plane = file.plane(state.position)
        box = _box_on(plane, state)
        facts = {
            "id": entry.id,
            "revision": self._revision(entry),
            "choices": msgspec.to_builtins(state.choices),
            "position": msgspec.to_builtins(plane.position),
            "axes": plane.axes(),
            "size": plane.page.size,
            "box": box,
            "takes_areas": file.takes_areas,
            "warnings": file.picture.warnings,
            "command": command_for(entry.job, file.picture, self._flags, state.choices),
            "export": self._describe_export(entry),
        }
        if file.picture.is_signal:
            return facts | {"trace": planes.trace(box.cut(plane.page.pixels), box.x)}
        return facts | {"shading": _describe_shading(file, plane, state)}

    def original(self, entry: Entry, position: Position, levels: Levels) -> Image:
        plane = self.previews.open(entry).plane(position)
        if plane.picture.is_signal:
            raise InputError("A signal is plotted, and has no image.")
        return planes.render(plane.select(plane.page.pixels), plane.page, levels)

    def find(self, entry: Entry) -> Record:
        """The blurs of the part in view. Each part of a file has its own, so only a single one has runners-up."""
        file, state = self.previews.open(entry), self.state_of(entry)
        plane = file.plane(state.position)
        measured = self.previews.find(file, plane, state.choices)
        warnings = file.kernel_warnings + ([] if state.choices.candidate else measured["warnings"])
        if plane.is_in_a_volume and not any(part.volume for part in file.parts):
            warnings.append("each plane is restored on its own; a 3D --kernel restores the stack as a whole")
        withheld = file.withheld.get((file.parts_in(plane)[0], state.choices.areas))
        return {
            "blurs": describe_blurs(measured, state.choices.candidate, withheld, with_runners_up=len(file.parts) == 1),
            "points": _points_on(plane, file, measured),
            "warnings": warnings,
        }

    def preview(self, entry: Entry) -> Record:
        file, state = self.previews.open(entry), self.state_of(entry)
        plane = file.plane(state.position)
        box = _box_on(plane, state)
        preview = self.previews.restore(file, plane, state.choices, box)
        facts = {
            "box": box,
            "is_whole": preview.is_whole,
            "is_withheld": "withheld" in preview.metrics,
            "outcome": _OUTCOMES.get(preview.metrics["outcome"]) if state.choices.strength else None,
            "fit": describe_fit(preview.metrics) if state.choices.strength == 1 else None,
            "gain": describe_gain(preview.metrics, state.choices.strength),
            "warnings": preview.metrics["warnings"],
        }
        if file.picture.is_signal:
            if preview.residual is not None:
                facts["residual"] = {"trace": planes.trace(preview.residual, box.x)}
            return facts | {"trace": planes.trace(preview.pixels, box.x)}
        image = planes.render(preview.pixels, plane.page.cropped(*box), _levels_of(file, plane, state))
        if preview.residual is not None:
            levels = planes.residual_levels(preview.residual)
            residual = planes.render(preview.residual, plane.page.cropped(*box), levels)
            facts["residual"] = {"image": planes.data_url(residual), "reach": levels.white}
        return facts | {"image": planes.data_url(image), "shading": _describe_shading(file, plane, state)}

    def crop(self, entry: Entry, candidate: int | None) -> Image:
        """The middle of the box under one of the blurs, at the usual settings."""
        file, state = self.previews.open(entry), self.state_of(entry)
        plane = file.plane(state.position)
        if plane.picture.is_signal:
            raise InputError("A signal is plotted, and has no image.")
        crop = _middle_of(_box_on(plane, state), _CROP)
        choices = state.choices.under(candidate)
        pixels = self.previews.restore(file, plane, choices, crop).pixels
        return planes.render(pixels, plane.page.cropped(*crop), _levels_of(file, plane, state))


def _describe_progress(progress: Progress | None) -> Record | None:
    if progress is None:
        return None
    return {"stage": progress.stage, "share": progress.share, "done": progress.done, "total": progress.total}


def _points_on(plane: Plane, file: OpenFile, measured: Record) -> list[Record] | None:
    """The peaks that were weighed for the PSF and lie near the plane. None if the PSF is not from points."""
    points = measured.get("points")
    volume = file.parts[file.parts_in(plane)[0]].volume
    if not points or not volume:
        return points or None
    depth = volume.pages.index(plane.index)
    return [point for point in points if abs(point["z"] - depth) <= _NEAR_PLANES]


def _levels_of(file: OpenFile, plane: Plane, state: PictureState) -> Levels:
    return state.levels.get(plane.channel_key) or file.fit_levels(plane)


def _describe_shading(file: OpenFile, plane: Plane, state: PictureState) -> Record:
    samples, restored = file.samples(plane), file.restored_samples.get(plane.channel_key)
    fitted = file.fit_levels(plane)
    chosen = state.levels.get(plane.channel_key)
    return {
        "key": plane.channel_key,
        "levels": msgspec.to_builtins(chosen or fitted),
        "is_chosen": chosen is not None,
        "is_plain": chosen is None and fitted == planes.plain_levels(plane),
        "histogram": planes.histogram(samples, restored, fitted),
    }


def _middle_of(box: Region, side: int) -> Region:
    width, height = min(box.width, side), min(box.height, side)
    return Region(box.x + (box.width - width) // 2, box.y + (box.height - height) // 2, width, height)


def _box_on(plane: Plane, state: PictureState) -> Region:
    """The box to preview, moved and cut to lie on this page: a file's pages may differ in size."""
    columns, rows = plane.page.size
    if state.box is None:
        whole = Region(0, 0, columns, rows)
        is_small = plane.picture.is_signal or columns * rows <= 2 * _FIRST_BOX**2
        return whole if is_small else _middle_of(whole, _FIRST_BOX)
    x, y, width, height = state.box
    width, height = min(width, columns), min(height, rows)
    return Region(min(x, columns - width), min(y, rows - height), width, height)


def _check_areas(file: OpenFile, choices: Choices) -> None:
    """Raise InputError unless the boxes of "Measure here" and "Only here" can serve for every part of the file."""
    for area in (choices.find_in, choices.only):
        if area is None:
            continue
        if not file.takes_areas:
            raise InputError("A signal or a volume is measured and restored whole.")
        x, y, width, height = area
        if any(x + width > page.size[0] or y + height > page.size[1] for page in file.picture.pages):
            raise InputError("The box must lie on every page of the file. Draw it nearer to the top left corner.")
        least = max(_SMALLEST_AREA, round(_BLURS_IN_AN_AREA * file.entry.look().blur_length))
        if file.entry.job.request.searches and min(width, height) < least:
            has_room = all(min(page.size) >= least for page in file.picture.pages)
            remedy = f"Draw one of at least {least} px each way."
            if not has_room:
                remedy = f"It takes {least} px each way, so this picture can only be measured whole."
            raise InputError(f"A box of {width} × {height} px shows too little of the blur to measure it. {remedy}")
