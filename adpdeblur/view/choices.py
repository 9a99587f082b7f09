"""What the user has chosen for one picture, and the command that chooses the same."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct

from adpdeblur.jobs.inputs.region import Region
from adpdeblur.jobs.plan import Request

_Place = Annotated[int, Meta(ge=0, le=10**9)]
_Side = Annotated[int, Meta(ge=1, le=10**9)]
Rectangle = tuple[_Place, _Place, _Side, _Side]


class Choices(Struct, frozen=True, forbid_unknown_fields=True):
    find_in: Rectangle | None = None
    only: Rectangle | None = None
    candidate: Annotated[int, Meta(ge=1, le=99)] | None = None
    strength: Annotated[float, Meta(ge=0, le=1.5)] = 1.0
    smooth: Annotated[float, Meta(ge=0.1, le=10)] = 1.0
    grain: Annotated[float, Meta(ge=0, le=1)] | None = None

    @property
    def of_the_search(self) -> "Choices":
        """Those that decide which blurs are found."""
        return Choices(self.find_in, self.only)

    def applied(self, request: Request) -> Request:
        settings = replace(request.settings, amount=self.strength, smooth=self.smooth, grain=self.grain)
        find_in, only = (box and Region(*box) for box in (self.find_in, self.only))
        return replace(request, settings=settings, find_in=find_in, only=only, candidate=self.candidate)

    def command(self, source: Path, options: list[str], metrics: Path) -> str:
        """`options` are those that the page was started with."""
        boxes = {"--find-in": self.find_in, "--only": self.only}
        name = f"./{source}" if str(source).startswith("-") else str(source)
        first = ["adpdeblur", "deblur", name, *options]
        first += [word for flag, box in boxes.items() if box for word in (flag, ",".join(map(str, box)))]
        numbers = {"--strength": (self.strength, 1), "--smooth": (self.smooth, 1), "--grain": (self.grain, None)}
        last = [word for flag, (value, usual) in numbers.items() if value != usual for word in (flag, f"{value:g}")]
        if self.candidate is None and self.smooth == 1:  # --smooth would also bear on what is learned
            return shlex.join(first + last)
        again = [*first, "--reuse", str(metrics), *(["--candidate", str(self.candidate)] if self.candidate else [])]
        return f"{shlex.join([*first, '--strength', '0'])} && {shlex.join(again + last)}"
