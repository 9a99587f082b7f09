"""What a call prints, and who has stdout: the summary, the JSON lines or the picture."""

import sys
from dataclasses import dataclass
from pathlib import Path

from adpdeblur.cli.streams import is_terminal
from adpdeblur.errors import InputError
from adpdeblur.jobs.standard_streams import is_stdout


@dataclass(frozen=True)
class Printing:
    """The options that bear on it."""

    as_json: bool = False
    quiet: bool = False
    output: Path | None = None
    metrics: Path | None = None

    def __post_init__(self) -> None:
        if is_stdout(self.output) and (self.as_json or is_stdout(self.metrics)):
            raise InputError("-o - takes stdout for the picture, so the JSON cannot go there; use --metrics FILE")
        if is_stdout(self.output) and (sys.stdout is None or is_terminal(sys.stdout)):
            raise InputError("-o - sends a file to stdout, and nothing takes it there; add | COMMAND or > FILE")

    @property
    def json_on_stdout(self) -> bool:
        return not is_stdout(self.output) and (self.as_json or is_stdout(self.metrics) or not is_terminal(sys.stdout))

    @property
    def summary_on_stdout(self) -> bool:
        return not (self.json_on_stdout or is_stdout(self.output))

    @property
    def metrics_file(self) -> Path | None:
        return None if is_stdout(self.metrics) else self.metrics
