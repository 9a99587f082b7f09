"""Writing results, and what is true of those on disk.

An export runs the very job that the page's command would, so the two give the same file under the same rules. What
the page says of a result is read from the result and its metrics, and so holds after a restart too.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from adpdeblur import __version__
from adpdeblur.errors import InputError
from adpdeblur.formats import Picture, format_of_suffix, suffix_of
from adpdeblur.jobs.inputs.pipes import result_stem
from adpdeblur.jobs.names import DEFAULT_FOLDER, file_checksum, picture_suffix, result_format
from adpdeblur.jobs.plan import Job
from adpdeblur.jobs.process import quote_for_shell
from adpdeblur.jobs.record import Record, describe_outcome, explain
from adpdeblur.jobs.restore import changed_options, run_job
from adpdeblur.jobs.storage import check_writable_folder
from adpdeblur.progress import Progress, Report
from adpdeblur.view.shoot import Entry, Outdated, Shoot, Stamp, stamp_of
from adpdeblur.view.state import CHOSEN_OPTIONS, Choices
from adpdeblur.view.worker import Cancelled, Worker

# current: made with the present choices. outdated: with other choices. foreign: with options that the page has no
# control for. edited: changed by someone since.
Standing = Literal["none", "current", "outdated", "foreign", "edited"]


def command_for(job: Job, picture: Picture, flags: list[str], choices: Choices) -> str:
    """The one command that writes what an export would. `flags` are those that the page was started with."""
    paths = job.paths
    words = ["adpdeblur", "deblur", _as_argument(paths.source), *flags, *choices.flags()]
    if paths.stem != result_stem(paths.source):  # another input has that name
        written_format = result_format(picture, job.request.format, job.request.bits)
        words += ["-o", _as_argument(paths.file(picture_suffix(paths.source, job.request.format, written_format)))]
    elif paths.folder != DEFAULT_FOLDER:
        words += ["--out-dir", _as_argument(paths.folder)]
    return " ".join(map(quote_for_shell, words))


def _as_argument(path: Path) -> str:
    return f"./{path}" if str(path).startswith("-") else str(path)


@dataclass(frozen=True)
class ResultOnDisk:
    """The result that an input has, by its metrics."""

    output: Path
    choices: Choices | None  # that it was made with
    differences: list[str]  # other than choices, from what an export would do
    is_edited: bool
    outcome: str
    warnings: list[str]

    def standing(self, choices: Choices) -> Standing:
        if self.is_edited:
            return "edited"
        if self.differences or self.choices is None:
            return "foreign"
        return "current" if self.choices == choices else "outdated"


def _read_result(job: Job, record: Record) -> ResultOnDisk | None:
    output = job.paths.folder / record["files"][0]
    if not output.is_file() or record["settings"].get("region") or "noise" not in record:
        return None  # gone, a trial on a crop, or no restoration
    written = record.get("checksums", {}).get(output.name)
    return ResultOnDisk(
        output=output,
        choices=Choices.of_result(record),
        differences=_differences(job, record, output),
        is_edited=written is not None and written != file_checksum(output),
        outcome=describe_outcome(record) if record.get("version") == __version__ else "",
        warnings=record.get("warnings", []),
    )


def _differences(job: Job, record: Record, output: Path) -> list[str]:
    request = job.request
    options = set(changed_options(job, record)) - CHOSEN_OPTIONS - {"format"}
    if request.format and format_of_suffix(suffix_of(output)) != format_of_suffix(request.format):
        options.add("format")
    if Path(record["settings"].get("reuse") or "").name == job.paths.metrics.name:  # it reused its own search
        options.discard("reuse")
    differences = [f"another --{name.replace('_', '-')}" for name in sorted(options)]
    same_commands = ("deblur",) if request.kernel else ("deblur", "semiblind")  # with no kernel, both search
    if record.get("command") not in same_commands:
        differences.append(f"`{record.get('command')}`")
    if any(aid.is_file() and aid.stat().st_mtime > output.stat().st_mtime for aid in request.aids):
        differences.append("an earlier version of the kernel's file")
    if record.get("version") != __version__:
        differences.append(f"release {record.get('version')}")
    return differences


@dataclass
class Batch:
    """One press of an export button."""

    status: Literal["running", "finished", "cancelled"] = "running"
    counts: Counter[str] = field(default_factory=Counter)  # written, up to date, kept, failed


class Exports:
    """`choices_of` gives a picture's choices at the time when its turn comes."""

    def __init__(self, shoot: Shoot, choices_of: Callable[[Entry], Choices]) -> None:
        self._shoot, self._choices_of = shoot, choices_of
        self._results: dict[str, tuple[list[Path], list[Stamp], ResultOnDisk | None]] = {}
        self._failures: dict[str, tuple[Choices, ResultOnDisk | None, str]] = {}
        self.worker = Worker()
        self.batch: Batch | None = None  # the running or the last one

    def result_of(self, entry: Entry) -> ResultOnDisk | None:
        """The files are read again only if they have changed."""
        metrics = entry.job.paths.metrics
        files, stamps, result = self._results.get(entry.id, ([], [], None))
        if files[:1] == [metrics] and stamps == [stamp_of(file) for file in files]:
            return result
        stamps = [stamp_of(metrics)]
        files, result = [metrics], None
        record = entry.job.paths.earlier_record()
        if record:
            files.append(metrics.with_name(Path(record["files"][0]).name))
            stamps.append(stamp_of(files[1]))
            result = _read_result(entry.job, record)
        self._results[entry.id] = files, stamps, result
        return result

    def failure_of(self, entry: Entry) -> str | None:
        """Why its last export failed, until its choices or its result change."""
        if entry.id not in self._failures:
            return None
        choices, result, message = self._failures[entry.id]
        return message if (choices, result) == (self._choices_of(entry), self.result_of(entry)) else None

    def start(self, entry: Entry | None) -> None:
        """One picture, or with None all that are not sharp."""
        if self.batch and self.batch.status == "running":
            raise InputError("An export is running; wait for it, or cancel it.")
        self._shoot.rescan(replan=True)
        if self._shoot.failure:
            raise InputError(self._shoot.failure)
        batch = self.batch = Batch()
        future = self.worker.start(lambda report: self._run(batch, entry, report))

        def conclude(_: object) -> None:
            was_cancelled = future.cancelled() or isinstance(future.exception(), Cancelled)
            batch.status = "cancelled" if was_cancelled else "finished"

        future.add_done_callback(conclude)

    def _run(self, batch: Batch, single: Entry | None, report: Report) -> None:
        entries = [single] if single else self._pick_blurred(batch, report)
        for done, entry in enumerate(entries):

            def report_on_entry(progress: Progress, done: int = done, name: str = entry.name) -> None:
                share = (done + (progress.share or 0)) / len(entries)
                report(Progress(f"{name}: {progress.stage}", done, len(entries), share=share))

            batch.counts[self._export(entry, report_on_entry)] += 1

    def _pick_blurred(self, batch: Batch, report: Report) -> list[Entry]:
        """Those that need an export. The others that are not sharp are counted."""
        picked = []
        for entry in self._shoot.entries:
            report(Progress("sorting the pictures", share=0))
            try:
                if entry.look().verdict in ("sharp", "failed"):
                    continue
                result = self.result_of(entry)
                standing = result.standing(self._choices_of(entry)) if result else "none"
            except Outdated:
                batch.counts["changed meanwhile"] += 1
                continue
            if standing == "current":
                batch.counts["up to date"] += 1
            elif standing in ("foreign", "edited") and not entry.job.outputs.policy.force:
                batch.counts["kept"] += 1
            else:
                picked.append(entry)
        return picked

    def _export(self, entry: Entry, report: Report) -> str:
        """Returns how it is counted."""
        try:
            entry.check_unchanged()
            choices = self._choices_of(entry)
        except Outdated:
            return "changed meanwhile"
        self._failures.pop(entry.id, None)
        try:
            check_writable_folder(entry.job.paths.folder)
            error = run_job(replace(entry.job, request=choices.apply(entry.job.request)), report)["error"]
        except Exception as failure:
            error = explain(failure)
        if error:
            self._failures[entry.id] = choices, self.result_of(entry), error
        return "failed" if error else "written"
