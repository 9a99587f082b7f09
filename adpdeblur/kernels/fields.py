"""A blur that varies over the picture, as users hold it."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class KernelField:
    """Kernels on an even grid of nodes, whose outer ones lie on the sides of a rectangle. Between, they blend bilinearly.

    The rectangle is the picture's outline, unless a part was cut out of that picture.
    """

    kernels: np.ndarray  # (rows, columns, h, w, 1 or C) in float64, with odd h and w. Each plane sums to 1
    size: tuple[float, ...]  # the rectangle's height and width, in pixels
    kind: str  # shake, lens, focus or local
    blurred: np.ndarray | None = None  # a coarse map of the rectangle, from 0 (sharp) to 255 (under the kernels)
    corner: tuple[float, ...] = (0.0, 0.0)  # the rectangle's top left, from the picture's

    @property
    def middle(self) -> np.ndarray:
        """As (h, w) or (h, w, C)."""
        rows, columns = (slice((count - 1) // 2, count // 2 + 1) for count in self.kernels.shape[:2])
        kernel = self.kernels[rows, columns].mean((0, 1))
        return kernel[..., 0] if kernel.shape[2] == 1 else kernel
