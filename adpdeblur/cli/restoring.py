"""What `deblur` and `semiblind` both do with their options."""

import shlex
from collections import Counter
from contextlib import closing
from pathlib import Path

import typer

from adpdeblur.cli.combining import combine_options
from adpdeblur.cli.display import Display, open_display
from adpdeblur.cli.options import REPORTING_OPTIONS
from adpdeblur.cli.printing import Printing
from adpdeblur.cli.restore_options import BATCH_OPTIONS, RESTORE_OPTIONS
from adpdeblur.errors import InputError
from adpdeblur.jobs.results.names import FIELD_ENDING
from adpdeblur.jobs.results.record import Record

OPTIONS = *RESTORE_OPTIONS, *BATCH_OPTIONS, *REPORTING_OPTIONS


def restore_files(context: typer.Context, *, needs_kernel: bool) -> int:
    """Returns the exit status: 1 if any input failed."""
    from adpdeblur.jobs.plan import plan_jobs
    from adpdeblur.jobs.request import Destination, request_of
    from adpdeblur.jobs.runners.batch import metrics_lines_of, run_batch

    settings, options = combine_options(context)
    if needs_kernel and options["kernel"] is None:
        raise InputError("--kernel is missing; name the blur, as in --kernel motion5, or let `semiblind` find it")
    request = request_of(str(context.command.name), settings, options)
    printing = Printing(options["as_json"], options["quiet"], options["output"], options["metrics"])
    destination = Destination(
        options["output"], options["out_dir"], options["recursive"], options["skip_existing"], options["force"]
    )
    jobs = plan_jobs(options["inputs"], request, destination, Display([], printing).note)

    statuses: Counter[str] = Counter()
    with (
        metrics_lines_of(printing.metrics_file, jobs, options["config"], destination.force) as add_line,
        open_display([job.paths.source for job in jobs], printing) as shown,
    ):
        with closing(run_batch(jobs, shown, workers=options["workers"], scheduler=options["scheduler"])) as records:
            for record in records:
                add_line(record)
                shown.result(record, _summary)
                statuses[record["status"]] += 1
        if len(jobs) > 1:
            shown.note(f"{statuses['ok']} restored, {statuses['skipped']} skipped, {statuses['error']} failed")
    return 1 if statuses["error"] else 0


def _summary(record: Record) -> list[str]:
    if record["status"] == "skipped":
        return [f"{record['input']}: skipped, as {record['output']} exists"]
    lines = [f"{record['input']} → {record['output']}  ({record['seconds']:.1f} s)"]
    if found := record.get("found"):
        lines.append(f"  found {found['words']}" + (f": --kernel {found['spec']}" if found.get("spec") else ""))
    lines += _saved_field(record)
    lines.append(f"  noise {record['noise']:.2g}, upper steps {record['upper_steps']}: {record['stop_reason']}")
    if "mask" in record:
        lines.append(f"  the mask is black on {record['mask']['ignored']:.1%} of the picture")
    if "psnr" in record:
        psnr, ssim = _change(record, "psnr", ".2f"), _change(record, "ssim", ".3f")
        lines.append(f"  PSNR {psnr} dB, SSIM {ssim}")
    return lines


def _saved_field(record: Record) -> list[str]:
    """`files` alone does not tell, as it also lists the field of an earlier run."""
    names = [name for name in record["files"] if name.endswith(FIELD_ENDING)]
    if not (names and record.get("field")):
        return []
    use = "for other pictures from this lens" if record["field"]["kind"] == "lens" else "to use it again"
    return [f"  saved the field; {use}: --kernel {shlex.quote(str(Path(record['output']).with_name(names[0])))}"]


def _change(record: Record, score: str, form: str) -> str:
    values = record.get(f"{score}_input"), record.get(score)
    return " → ".join("n/a" if value is None else format(value, form) for value in values)
