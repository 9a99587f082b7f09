"""What one call asks for."""

import os
from dataclasses import dataclass
from pathlib import Path

from adpdeblur.jobs.inputs.region import Region
from adpdeblur.jobs.results.record import Record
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
    plots: bool = False

    @property
    def aids(self) -> list[Path]:
        """The files that are read beside the inputs. They are inputs too, in that no result may replace them."""
        others = [Path(name) for name in (self.reference, self.settings.weights) if name]
        return [*kernel_files(self.kernel or ""), *others]

    def recorded_settings(self) -> Record:
        """The options that repeat the run, from any working folder."""
        settings: Record = {"kernel": self.kernel, **self.settings.as_dict()}
        for key in ("kernel", "weights"):
            if settings[key]:
                settings[key] = _existing_file(str(settings[key])) or str(settings[key])
        return settings | {"region": str(self.region) if self.region else None, "format": self.format}


@dataclass(frozen=True)
class Destination:
    """Where the results go, and what becomes of files that are already there."""

    output: Path | None = None
    out_dir: Path | None = None
    recursive: bool = False
    skip_existing: bool = False
    force: bool = False


def kernel_files(spec: str) -> list[Path]:
    """The files that a spec such as `psf.npy+gaussian:1` reads."""
    files = (_existing_file(name.strip()) for name in (spec, *spec.split("+")))
    return [Path(file) for file in files if file]


def _existing_file(name: str) -> str | None:
    path = os.path.abspath(os.path.expanduser(name))
    return path if os.path.isfile(path) else None
