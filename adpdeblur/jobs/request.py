"""What one call asks for."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from adpdeblur.errors import InputError
from adpdeblur.jobs.inputs.given_kernel import kernel_files
from adpdeblur.jobs.inputs.pipes import is_pipe
from adpdeblur.jobs.inputs.region import Region, parse_region
from adpdeblur.jobs.results.record import Record
from adpdeblur.jobs.standard_streams import is_stdout
from adpdeblur.settings import Settings


@dataclass(frozen=True)
class Request:
    """What is done to each input."""

    command: str
    settings: Settings
    kernel: str | None = None
    region: Region | None = None
    format: str | None = None
    reference: Path | None = None
    mask: Path | None = None
    plots: bool = False
    floats: bool = False
    depth: int | None = None
    reuse: Path | None = None  # no aid: it is read before any result is written, so the result may replace it
    candidate: int | None = None
    find_in: Region | None = None
    only: Region | Path | None = None

    @property
    def aids(self) -> list[Path]:
        """The files that are read beside the inputs. They are inputs too, in that no result may replace them."""
        others = [
            Path(name)
            for name in (self.reference, self.mask, self.only, self.settings.weights)
            if isinstance(name, str | Path)
        ]
        return [*kernel_files(self.kernel or ""), *others]

    @property
    def bits(self) -> int | None:
        """Of a sample in the result, if they are not to be the input's."""
        return 32 if self.floats else self.depth

    @property
    def searches(self) -> bool:
        return self.command == "semiblind" or self.kernel is None

    @property
    def may_find_field(self) -> bool:
        return self.settings.vary != "none" if self.settings.vary else self.searches

    def recorded_settings(self) -> Record:
        """The options that repeat the run. Files are named as they were typed."""
        named = {name: getattr(self, name) for name in ("kernel", "mask", "reuse", "only", "find_in", "region")}
        texts = {name: value and str(value) for name, value in named.items()}
        others = {"candidate": self.candidate, "format": self.format, "float": self.floats, "depth": self.depth}
        return texts | self.settings.as_dict() | others


@dataclass(frozen=True)
class Destination:
    """Where the results go, and what becomes of files that are already there."""

    output: Path | None = None
    out_dir: Path | None = None
    recursive: bool = False
    skip_existing: bool = False
    force: bool = False
    only_blurred: bool = False

    def __post_init__(self) -> None:
        if self.output and self.out_dir:
            raise InputError("-o and --out-dir both say where the result goes; give one of them")

    @property
    def is_stdout(self) -> bool:
        return is_stdout(self.output)


def request_of(command: str, settings: Settings, options: Mapping[str, Any]) -> Request:
    """From a command's options, by their names."""
    if settings.weights and is_pipe(Path(settings.weights)):
        raise InputError(f"--weights {settings.weights}: is a pipe, and weights are read from disk; name the file")
    if options.get("candidate") and not options.get("reuse"):
        raise InputError("--candidate counts those of an earlier run; name its metrics with --reuse")
    if options.get("depth") not in (None, 8, 16, 32):
        raise InputError(f"--depth is {options['depth']}: give 8, 16 or 32")
    if options.get("float") and options.get("depth") not in (None, 32):
        raise InputError(f"--float and --depth {options['depth']} name different depths; give one of them")
    named = {
        name: options[name]
        for name in ("kernel", "format", "reference", "mask", "plots", "reuse", "candidate", "depth")
        if name in options
    }
    for name in ("region", "find_in", "only"):
        if (text := options.get(name)) is not None:
            is_file = name == "only" and (os.path.exists(text) or not re.fullmatch(r"[-\d\s,;()\[\]]*", text))
            named[name] = Path(text) if is_file else parse_region(text, f"--{name.replace('_', '-')}")
    return Request(command, settings, floats=bool(options.get("float")), **named)
