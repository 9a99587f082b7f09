"""A part of a signal, a picture or a volume."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple


class Box(NamedTuple):
    start: tuple[int, ...]
    stop: tuple[int, ...]

    @classmethod
    def of(cls, shape: Sequence[int], start: Sequence[int] | None = None) -> "Box":
        first = tuple(start or [0] * len(shape))
        return cls(first, tuple(at + size for at, size in zip(first, shape, strict=True)))

    @property
    def slices(self) -> tuple[slice, ...]:
        return tuple(map(slice, self.start, self.stop))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.slices)

    @property
    def size(self) -> int:
        """0 if it is empty along any axis."""
        return math.prod(max(side, 0) for side in self.shape)

    @property
    def middle(self) -> tuple[float, ...]:
        return tuple((first + last) / 2 for first, last in zip(*self, strict=True))

    def grow(self, margins: int | Sequence[int]) -> "Box":
        margins = [margins] * len(self.start) if isinstance(margins, int) else margins
        start = [at - margin for at, margin in zip(self.start, margins, strict=True)]
        return Box.of([side + 2 * margin for side, margin in zip(self.shape, margins, strict=True)], start)

    def centred(self, shape: Sequence[int]) -> "Box":
        """The middle part of this shape, or less where this box is smaller."""
        start = [at + (own - side) // 2 for at, own, side in zip(self.start, self.shape, shape, strict=True)]
        return Box.of(shape, start).within(self)

    def upsample(self, factor: int) -> "Box":
        return Box(*(tuple(factor * at for at in corner) for corner in self))

    def within(self, other: "Box") -> "Box":
        return Box(tuple(map(max, self.start, other.start)), tuple(map(min, self.stop, other.stop)))

    def inside(self, outer: "Box") -> tuple[slice, ...]:
        """Where this box lies in an array that holds `outer`."""
        return Box.of(self.shape, [at - origin for at, origin in zip(self.start, outer.start, strict=True)]).slices

    def blocks(self, side: int) -> Iterator["Box"]:
        """The blocks that it touches, whole and in reading order, of a grid that starts at 0."""
        starts = product(*(range(part.start // side * side, part.stop, side) for part in self.slices))
        return (Box.of([side] * len(start), start) for start in starts)

    def tiles(self, side: int) -> list["Box"]:
        """As `blocks`, but cut to this box."""
        return [block.within(self) for block in self.blocks(side)]

    def cells(self, side: int) -> "Box":
        """This box on a grid of cells with that side, rounded down."""
        return Box(*(tuple(at // side for at in corner) for corner in self))
