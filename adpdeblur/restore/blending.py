"""The input, moved towards its restorations by their shares of each place."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.levels import as_type
from adpdeblur.operators.layers import map_over

_AT_ONCE = 1 << 19  # samples


class Shares(NamedTuple):
    maps: Tensor  # (restorations, rows, columns), from 0 to 255
    cell: int  # the side of one, in pixels

    def over(self, box: Box) -> np.ndarray:
        """(restorations, h, w) from 0 to 1."""
        size = [self.cell * cells for cells in self.maps.shape[1:]]
        return map_over(self.maps, size, [-at for at in box.start], box.shape).numpy()

    def are_whole(self, box: Box) -> bool:
        """Whether the first restoration has all of this box."""
        cells = Box(*(tuple(at // self.cell for at in corner) for corner in box)).grown(2)
        return bool(self.maps[0][cells.within(Box.of(self.maps.shape[1:])).slices].min() == 255)


def blended(before: np.ndarray, restorations: list[np.ndarray], shares: Shares | None, amount: float) -> np.ndarray:
    """Overwrites the first restoration. With no shares it is the only one."""
    result, whole = restorations[0], Box.of(before.shape[:-1])
    exact = np.result_type(before.dtype, np.float32)
    for block in whole.blocks(round(_AT_ONCE ** (1 / len(whole.shape)))):
        box = block.within(whole)
        if amount == 1 and (shares is None or shares.are_whole(box)):
            continue
        was = before[box.slices]
        known, total = np.isfinite(was), was.astype(exact)
        for pixels, share in zip(restorations, shares.over(box)[..., None] if shares else [1], strict=True):
            total += (
                amount * share * np.subtract(pixels[box.slices], was, np.zeros_like(total), where=known, dtype=exact)
            )
        result[box.slices] = np.where(total == was, was, as_type(total.copy(), before.dtype))
    return result
