"""Each command's record in plain words: what was found, how sure that is, and what to try next."""

import shutil
import sys
import textwrap
from collections import Counter
from pathlib import Path

import typer

from adpdeblur.cli.display import is_terminal
from adpdeblur.jobs.process import quote_for_shell
from adpdeblur.jobs.record import (
    OUTCOMES,
    Record,
    describe_fit,
    describe_gain,
    describe_outcome,
    outcome_of,
)

GREYS = (16, *range(233, 256), 231)  # black to white in the 256-colour palette
_NARROWEST, _WIDEST = 40, 80  # columns
_WORTH_A_TRY = 0.3  # dB that a runner-up promises
_PLACES = ("only", "region", "mask")  # options that say where the blur is undone, which --reuse does not take over
# In the table of `compare`: a column's heading, its key in a method's record, and its format.
_COLUMNS = (
    ("PSNR", "psnr", ".2f"),
    ("SSIM", "ssim", ".3f"),
    ("upper loss", "loss_final", ".5g"),
    ("steps", "upper_steps", ","),
    ("iterations", "lower_iterations", ","),
    ("seconds", "seconds", ".2f"),
)


def of_restoration(record: Record) -> list[str]:
    if record["status"] == "skipped":
        reason = f"{record['output']} exists" if record["output"] else "it is sharp"
        return [f"{record['input']}: skipped, as {reason}"]
    details = [
        *_found_blur(record),
        describe_gain(record, record["settings"]["amount"]),
        *_measurements(record),
        *_outcome_hint(record),
        *_lens_hint(record),
        *_reuse_hint(record),
    ]
    heading = f"{record['input']} → {record['output']}  ({describe_outcome(record)}, {record['seconds']:.1f} s)"
    return [heading, *_lay_out(details)]


def _lay_out(details: list[str | None]) -> list[str]:
    """Prose is wrapped. An option stands whole on a line of its own, however long, so that it can be pasted."""
    width = min(max(shutil.get_terminal_size().columns, _NARROWEST), _WIDEST)
    lines = []
    for text in filter(None, details):
        if text.startswith("--"):
            lines.append(f"    {text}")
        else:
            lines += textwrap.wrap(text, width, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False)
    return lines


def _option(name: str, value: object) -> str:
    return f"--{name} {quote_for_shell(str(value))}"


def totals(outcomes: Counter[str]) -> str:
    """The last line of a batch."""
    return ", ".join(
        f"{outcomes[name]} {words}" for name, words in OUTCOMES.items() if outcomes[name] or name == "failed"
    )


def _found_blur(record: Record) -> list[str]:
    found = record.get("found")
    if not found:
        return []
    if found.get("spec") and found["kind"] != "none":
        return [f"found {found['words']}, which is", _option("kernel", found["spec"])]
    return [f"found {found['words']}"]


def _measurements(record: Record) -> list[str]:
    lines = []
    if "fwhm" in record and record["fwhm"]["after"] > 0:
        lines.append("stars are {after:.1f} px wide at half height, from {before:.1f}".format(**record["fwhm"]))
    if record["noise_model"]["kind"] != "white" and record["flux"] is not None:
        lines.append(f"it has {record['flux']:.1%} of the input's light")
    fit = describe_fit(record)
    if fit:
        lines.append(fit)
    if record.get("widened"):
        lines.append("it is written in floats, since the input's type cannot hold its light")
    if "mask" in record:
        lines.append(f"the mask is black on {record['mask']['ignored']:.1%} of the picture")
    if "psnr" in record:
        lines.append(f"PSNR {_change(record, 'psnr', '.2f')} dB, SSIM {_change(record, 'ssim', '.3f')}")
    return lines


def _change(record: Record, score: str, form: str) -> str:
    values = record.get(f"{score}_input"), record.get(score)
    return " → ".join("n/a" if value is None else format(value, form) for value in values)


def _side_file(record: Record, ending: str) -> Path | None:
    """The result's file with this ending."""
    names = [name for name in record["files"] if name.endswith(ending)]
    return Path(record["output"]).with_name(names[0]) if names else None


def _outcome_hint(record: Record) -> list[str]:
    if record.get("outcome") == "sharp" and record.get("found") and not record["settings"]["background"]:
        return ["to sharpen a soft background too, add", "--background"]
    if record.get("outcome") != "partly" or record["confidence"] is None:
        return []
    if record.get("found"):
        return ["it is still blurred; try a box around the part that matters, in pixels:", "--find-in X,Y,W,H"]
    return ["it is still blurred; leave out the kernel to search for the blur"]


def _lens_hint(record: Record) -> list[str]:
    from adpdeblur.jobs.names import FIELD_ENDING

    # `files` alone does not tell, as it also lists the field of an earlier run.
    is_lens = record.get("field", {}).get("kind") == "lens"
    file = _side_file(record, FIELD_ENDING)
    return ["for other pictures from this lens, give", _option("kernel", file)] if is_lens and file else []


def _reuse_hint(record: Record) -> list[str]:
    metrics, settings = _side_file(record, ".json"), record["settings"]
    if not record.get("found") or outcome_of(record) == "sharp" or not metrics:
        return []
    # One line, since pasting only a part of these would restore another area.
    places = (_option(name, settings[name]) for name in _PLACES if settings.get(name))
    again = " ".join([_option("reuse", metrics), *places])
    withheld = record.get("withheld")
    if withheld:
        return ["to see the withheld result without a new search, add", f"{again} --candidate {withheld}"]
    changes = _changes_to_try(record)
    if not changes:
        return []
    purposes = " or ".join(changes)
    return ["to change it without a new search, add", again, f"and, for {purposes},", *changes.values()]


def _changes_to_try(record: Record) -> dict[str, str]:
    """Options that would change this result, by what each gives."""
    settings, changes = record["settings"], {}
    if record["found"]["kind"] != "none" and settings["amount"]:
        changes["a milder result"] = f"--strength {0.7 * settings['amount']:.2g}"
        changes["less noise"] = f"--smooth {min(2 * settings['smooth'], 1000):g}"
    for number, candidate in enumerate(record["candidates"], 1):
        if not candidate["chosen"] and (candidate["expected_gain"] or 0) > _WORTH_A_TRY:
            changes["the next likeliest blur"] = f"--candidate {number}"
            break
    return changes


def of_stack(record: Record) -> list[str]:
    frames = record["frames"]
    used = sum(not frame["left_out"] for frame in frames)
    lines = [f"{used} of {len(frames)} frames → {record['output']}  ({record['seconds']:.1f} s)"]
    for number, frame in enumerate(frames, 1):
        remark = "  (the reference)" if number == record["reference_frame"] else ""
        lines.append(f"  {frame['weight']:4.0%}  {frame['input']}{remark}")
    gain = describe_gain(record, record["settings"]["amount"])
    return lines + _lay_out([gain and gain.replace("the input", "the reference")])


def of_comparison(record: Record, stream_is_stdout: bool) -> list[str]:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    methods = record["methods"]
    first = next(iter(methods.values()))
    rows = methods
    if "psnr" in first:
        rows = {"input": {"psnr": first["psnr_input"], "ssim": first["ssim_input"]}} | methods
    columns = [column for column in _COLUMNS if column[1] in first]
    on_terminal = is_terminal(sys.stdout if stream_is_stdout else sys.stderr)
    headings = (Column(heading, justify="right") for heading, _, _ in columns)
    table = Table("method", *headings, box=box.ROUNDED if on_terminal else box.MARKDOWN, show_edge=on_terminal)
    for name, row in rows.items():
        table.add_row(name, *("" if row.get(key) is None else format(row[key], form) for _, key, form in columns))
    console = Console(width=120, color_system=None)
    with console.capture() as captured:
        console.print(table)
    figures = ", ".join(path for path in (record["output"], record["plots"]) if path)
    return [*captured.get().splitlines(), f"{record['input']} → {figures}"]


def of_training(record: Record) -> list[str]:
    return [
        f"{record['input']} → {record['output']}  ({record['seconds']:.0f} s)",
        f"  {record['steps']} steps, validation PSNR {record['validation_psnr']:.2f} dB",
    ]


def of_kernel(record: Record) -> list[str]:
    described = record["kernel"]
    facts = [f"size {_width_first(described['size'])}"]
    if described["channels"] > 1:
        facts.append(f"{described['channels']} channels")
    if "points" in record:
        facts.append("from 1 point" if record["points"] == 1 else f"from {record['points']} points")
    kernel = f"{described['phrase']} ({', '.join(facts)})"
    lines = _describe_field(record["field"], kernel) if "field" in record else [kernel]
    lines[0] = f"{record['input']}: {lines[0]}"
    if record["output"]:
        lines.append(f"saved as {record['output']}")
    return lines


def _width_first(shape: list[int]) -> str:
    return "×".join(map(str, reversed(shape)))


def _describe_field(field: Record, middle: str) -> list[str]:
    lines = [f"a {field['kind']} field for pictures of {_width_first(field['picture'])} px"]
    if field["nodes"] == [1, 1] and "layers" not in field:
        lines.append(f"  {middle}")
    else:
        lines[0] += f", with {_width_first(field['nodes'])} kernels"
        lines += [f"  middle: {middle}", *(f"  {end}: {field[end]['phrase']}" for end in ("narrowest", "widest"))]
    if field["blurred"] is not None:
        lines.append(f"  it acts on {field['blurred']:.0%} of the picture")
    return lines


def draw_kernel(rows: list[list[int]]) -> str:
    """`rows` hold indices into `GREYS`. Two of them go to a line of half blocks, which makes the cells square."""
    black = [0] * len(rows[0])
    framed = [[0, *row, 0] for row in (black, *rows, black, black)]
    pairs = zip(framed[::2], framed[1::2], strict=False)
    return "\n".join("".join(map(_cell, upper, lower)) for upper, lower in pairs)


def _cell(upper: int, lower: int) -> str:
    """The ink is on the brighter half, so the shape survives where colours do not."""
    block = "▀" if upper >= lower else "▄"
    return typer.style(block if upper or lower else " ", fg=GREYS[max(upper, lower)], bg=GREYS[min(upper, lower)])
