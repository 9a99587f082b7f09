"""Where in a picture the blur is measured, and where it is undone."""

from dataclasses import dataclass

import numpy as np
import torch

from adpdeblur.errors import InputError
from adpdeblur.observation.box import Box
from adpdeblur.operators.fourier import outer

_EDGE, _EDGE_SHARE = 32, 1 / 8  # the soft edge of a box: at most so many pixels, and so much of its shorter side


@dataclass(frozen=True)
class Areas:
    """Boxes lie on the whole page, of which the pixels may be a part."""

    find_in: Box | None = None
    only: Box | np.ndarray | None = None  # an array has a share from 0 to 255 for each pixel of the page
    corner: tuple[int, ...] = (0, 0)  # of the pixels
    page: tuple[int, ...] | None = None  # its height and width, if they are not the pixels'

    def _checked(self, box: Box, shape: tuple[int, ...], option: str) -> Box:
        """Within the pixels."""
        page = Box.of(self.page or shape)
        if len(shape) != 2:
            raise InputError(f"{option} is for pictures: use --region for a signal or a volume.")
        if box.within(page) != box or not box.size:
            numbers = ",".join(map(str, (*box.start[::-1], *box.shape[::-1])))
            raise InputError(
                f"{option} {numbers} is not within the {page.shape[1]}×{page.shape[0]} picture: give X,Y,W,H inside it."
            )
        return self._in_pixels(box).within(Box.of(shape))

    def _in_pixels(self, box: Box) -> Box:
        return Box.of(box.shape, np.subtract(box.start, self.corner).tolist())

    def window(self, shape: tuple[int, ...]) -> Box | None:
        """Where the blur is to be measured, within pixels of this shape. None for everywhere."""
        if self.find_in is None:
            return None
        if not (box := self._checked(self.find_in, shape, "--find-in")).size:
            raise InputError("--find-in lies outside what --region or --only restores: give a box inside that.")
        return box

    def undone(self, shape: tuple[int, ...]) -> tuple[Box, np.ndarray]:
        """The bounds of `only` within the pixels, and each place's share there, from 0 to 1."""
        if isinstance(self.only, np.ndarray):
            self._checked(Box.of(self.page or shape), shape, "--only")
            shares = self.only[Box.of(shape, self.corner).slices]
            lines = [np.flatnonzero(shares.any(1 - axis)) for axis in range(2)]
            box = Box(*zip(*((int(at[0]), int(at[-1]) + 1) if at.size else (0, 0) for at in lines), strict=True))
            return box, shares[box.slices] / np.float32(255)
        assert self.only is not None
        box, page = self._checked(self.only, shape, "--only"), self.page or shape
        edge, ramps = max(1, min(_EDGE, _EDGE_SHARE * min(self.only.shape))), []
        for first, last, side in zip(*self.only, page, strict=True):
            places = torch.arange(first, last) + 0.5  # the picture's own border needs no soft edge
            inside = torch.minimum(places - first + edge * (first == 0), last - places + edge * (last == side))
            ramps.append((torch.pi / 2 * (inside / edge).clamp(max=1)).sin().square())
        return box, outer(ramps).numpy()[box.inside(self._in_pixels(self.only))] if box.size else np.zeros((0, 0))


EVERYWHERE = Areas()
