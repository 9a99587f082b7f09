"""What `deblur` and `semiblind` both do with their options."""

from collections import Counter
from contextlib import closing

import typer

from adpdeblur.cli.combining import combine_options
from adpdeblur.cli.display import Display, open_display
from adpdeblur.cli.options import REPORTING_OPTIONS
from adpdeblur.cli.printing import Printing
from adpdeblur.cli.restore_options import BATCH_OPTIONS, RESTORE_OPTIONS
from adpdeblur.cli.summary import summary, totals
from adpdeblur.jobs.results.words import outcome_of

OPTIONS = *RESTORE_OPTIONS, *BATCH_OPTIONS, *REPORTING_OPTIONS


def restore_files(context: typer.Context) -> int:
    """Returns the exit status: 1 if any input failed."""
    from adpdeblur.jobs.plan import plan_jobs
    from adpdeblur.jobs.request import Destination, request_of
    from adpdeblur.jobs.runners.batch import metrics_lines_of, run_batch

    settings, options = combine_options(context)
    request = request_of(str(context.command.name), settings, options)
    printing = Printing(options["as_json"], options["quiet"], options["output"], options["metrics"])
    destination = Destination(
        options["output"],
        options["out_dir"],
        options["recursive"],
        options["skip_existing"],
        options["force"],
        options["only_blurred"],
    )
    jobs = plan_jobs(options["inputs"], request, destination, Display([], printing).note)

    outcomes: Counter[str] = Counter()
    with (
        metrics_lines_of(printing.metrics_file, jobs, options["config"], destination.force) as add_line,
        open_display([job.paths.source for job in jobs], printing) as shown,
    ):
        with closing(run_batch(jobs, shown, workers=options["workers"], scheduler=options["scheduler"])) as records:
            for record in records:
                add_line(record)
                shown.result(record, summary)
                outcomes[outcome_of(record)] += 1
        if len(jobs) > 1:
            shown.note(totals(outcomes))
    return 1 if outcomes["failed"] else 0
