"""What one call asks for."""

import os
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
from adpdeblur.restore.settings import Settings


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

    @property
    def aids(self) -> list[Path]:
        """The files that are read beside the inputs. They are inputs too, in that no result may replace them."""
        others = [Path(name) for name in (self.reference, self.mask, self.settings.weights) if name]
        return [*kernel_files(self.kernel or ""), *others]

    @property
    def may_find_field(self) -> bool:
        return self.settings.vary != "none" if self.settings.vary else self.command == "semiblind"

    def recorded_settings(self) -> Record:
        """The options that repeat the run, from any working folder."""
        settings: Record = {"kernel": self.kernel, "mask": self.mask, **self.settings.as_dict()}
        for key in ("kernel", "mask", "weights"):
            if settings[key]:
                settings[key] = _existing_file(str(settings[key])) or str(settings[key])
        region = str(self.region) if self.region else None
        return settings | {"region": region, "format": self.format, "float": self.floats}


@dataclass(frozen=True)
class Destination:
    """Where the results go, and what becomes of files that are already there."""

    output: Path | None = None
    out_dir: Path | None = None
    recursive: bool = False
    skip_existing: bool = False
    force: bool = False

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
    region = None if options["region"] is None else parse_region(options["region"])
    named = {name: options[name] for name in ("kernel", "format", "reference", "mask", "plots") if name in options}
    return Request(command, settings, region=region, floats=bool(options.get("float")), **named)


def _existing_file(name: str) -> str | None:
    path = os.path.abspath(os.path.expanduser(name))
    return path if os.path.isfile(path) and not is_pipe(Path(name)) else None
