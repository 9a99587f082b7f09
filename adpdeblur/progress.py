"""What a running job tells its caller."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    """One report. A stage that counts (tiles, candidates) sets `done` and `total`; an upper step sets the rest."""

    stage: str
    done: int | None = None
    total: int | None = None
    upper_step: int | None = None
    loss: float | None = None
    accuracy: float | None = None
    step: float | None = None
    lower_iterations: int | None = None
    share: float | None = None  # of the whole run that is done


Report = Callable[[Progress], None]


def silent(progress: Progress) -> None:
    """The report of a caller that does not listen."""
