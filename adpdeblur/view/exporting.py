"""Writing results, by the command line's own jobs and so under its rules for files."""

from collections.abc import Callable
from dataclasses import replace

from adpdeblur.jobs.plan import Job
from adpdeblur.jobs.record import Record, error_record, explain, outcome_of
from adpdeblur.jobs.restore import run_job
from adpdeblur.progress import Progress, Report
from adpdeblur.view.choices import Choices
from adpdeblur.view.previews import Previews
from adpdeblur.view.shoot import Shoot

_FINDING = 0.4  # of a picture's time, if its blur has not been found yet


class Exports:
    def __init__(self, shoot: Shoot, previews: Previews, plan: Callable[[], list[Job]]) -> None:
        self._shoot, self._previews, self._plan = shoot, previews, plan
        self.results: dict[int, Record] = {}
        self.latest: list[int] = []  # what the running or the last export has dealt with

    def run(self, choices: dict[int, Choices], all_blurred: bool, report: Report) -> None:
        """The pictures that have choices, or else all that are not sharp, under their choices if they have any."""
        self.latest, numbers = [], list(choices)
        if all_blurred:
            count, numbers = len(self._shoot.inputs), []
            for number in range(count):
                report(Progress("sorting the pictures", number, count, share=0))
                numbers += [number] * (self._shoot.look(number).verdict in ("blurred", "unsure"))
        jobs: dict[object, Job] = {}
        for done, number in enumerate(numbers):
            source = self._shoot.inputs[number]

            def within(start: float, end: float, done: int = done, name: str = source.name) -> Report:
                def told(progress: Progress) -> None:
                    share = (done + start + (end - start) * (progress.share or 0)) / len(numbers)
                    report(Progress(f"{name}: {progress.stage}", done, len(numbers), share=share))

                return told

            try:
                jobs = jobs or {job.paths.source: job for job in self._plan()}
                job = self._previews.job(jobs[source], number, choices.get(number, Choices()), within(0, _FINDING))
                job = replace(job, request=replace(job.request, reuse=job.paths.metrics))
                record = run_job(job, within(_FINDING, 1))
            except Exception as error:
                record = error_record("deblur", source, explain(error))
            facts = {key: record[key] for key in ("output", "error", "warnings")}
            self.results[number] = facts | {"outcome": outcome_of(record)}
            self.latest.append(number)
