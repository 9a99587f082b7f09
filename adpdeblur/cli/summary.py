"""A restoration in plain words: what was found, how sure that is, and what to try next."""

import shlex
from collections import Counter
from pathlib import Path

from adpdeblur.jobs.results.names import FIELD_ENDING
from adpdeblur.jobs.results.record import Record
from adpdeblur.jobs.results.words import OUTCOMES, outcome_of, prospect

_WORTH_A_TRY = 0.3  # dB that a runner-up promises
_PLACES = ("only", "region", "mask")


def summary(record: Record) -> list[str]:
    if record["status"] == "skipped":
        return [
            f"{record['input']}: skipped, as " + (f"{record['output']} exists" if record["output"] else "it is sharp")
        ]
    lines = [f"{record['input']} → {record['output']}  ({record['seconds']:.1f} s)"]
    if found := record.get("found"):
        spec = f": --kernel {found['spec']}" if found.get("spec") and found["kind"] != "none" else ""
        lines.append(f"  found {found['words']}{spec}")
    lines += [
        f"  {line}" for line in (prospect(record), *_measured(record), *_saved_field(record), *_next(record)) if line
    ]
    return lines


def totals(outcomes: Counter[str]) -> str:
    return ", ".join(f"{outcomes[name]} {name}" for name in OUTCOMES if outcomes[name] or name != "skipped")


def _measured(record: Record) -> list[str]:
    lines = []
    if "fwhm" in record and record["fwhm"]["after"] > 0:
        lines.append("stars are {after:.1f} px wide at half height, from {before:.1f}".format(**record["fwhm"]))
    if record["noise_model"]["kind"] == "photon" and record["flux"] is not None:
        lines.append(f"it has {record['flux']:.1%} of the input's light")
    if "mask" in record:
        lines.append(f"the mask is black on {record['mask']['ignored']:.1%} of the picture")
    if "psnr" in record:
        lines.append(f"PSNR {_change(record, 'psnr', '.2f')} dB, SSIM {_change(record, 'ssim', '.3f')}")
    return lines


def _beside(record: Record, ending: str) -> str | None:
    names = [name for name in record["files"] if name.endswith(ending)]
    return shlex.quote(str(Path(record["output"]).with_name(names[0]))) if names else None


def _saved_field(record: Record) -> list[str]:
    """`files` alone does not tell, as it also lists the field of an earlier run."""
    is_lens = record.get("field", {}).get("kind") == "lens" and (file := _beside(record, FIELD_ENDING))
    return [f"for other pictures from this lens: --kernel {file}"] if is_lens else []


def _next(record: Record) -> list[str]:
    if not record.get("found") or outcome_of(record) == "sharp" or not (metrics := _beside(record, ".json")):
        return []
    others = [
        at
        for at, each in enumerate(record["candidates"], 1)
        if not each["chosen"] and (each["expected_gain"] or 0) > _WORTH_A_TRY
    ]
    options = ["--strength", "--smooth"] * (record["found"]["kind"] != "none") + [
        f"--candidate {at}" for at in others[:1]
    ]
    # These say where the blur is undone, which --reuse does not take over.
    places = [f"--{name} {shlex.quote(record['settings'][name])}" for name in _PLACES if record["settings"].get(name)]
    again = " ".join([f"--reuse {metrics}", *places])
    return [f"to change it without a new search: {again} and {' or '.join(options)}"] if options else []


def _change(record: Record, score: str, form: str) -> str:
    values = record.get(f"{score}_input"), record.get(score)
    return " → ".join("n/a" if value is None else format(value, form) for value in values)
