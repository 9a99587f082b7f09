"""The part of a picture that `--region`, `--find-in` or `--only` names."""

import re
from typing import NamedTuple

import numpy as np

from adpdeblur.errors import InputError


class Region(NamedTuple):
    x: int
    y: int
    width: int
    height: int

    def __str__(self) -> str:
        return ",".join(map(str, self))

    def cut(self, values: np.ndarray) -> np.ndarray:
        """A signal counts as one row."""
        columns = slice(self.x, self.x + self.width)
        return values[columns] if values.ndim == 1 else values[self.y : self.y + self.height, columns]


def parse_region(text: str, option: str = "--region") -> Region:
    numbers = re.split(r"\s*[,;\s]\s*", text.strip("()[] \t"))
    if len(numbers) != 4 or not all(re.fullmatch(r"[0-9]{1,9}", number) for number in numbers):
        raise InputError(f"{option} {text}: expected X,Y,W,H in whole pixels, such as 100,50,300,200")
    region = Region(*map(int, numbers))
    if not (region.width and region.height):
        raise InputError(f"{option} {text}: the width and height must be at least 1")
    return region
