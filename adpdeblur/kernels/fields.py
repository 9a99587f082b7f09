"""A blur that varies over the picture, as users hold it."""

import zlib
from dataclasses import dataclass, replace

import numpy as np

KINDS = ("shake", "lens", "focus", "local", "layers")
MOST_NODES = 65  # along one side
MOST_LAYERS = 64
MOST_ENTRIES = 100_000_000  # of all the kernels together


def checksum(pixels: np.ndarray) -> int:
    """Of a sample of a picture's first channel, which tells it from the others of a series."""
    step = max(1, min(pixels.shape[:2]) // 64)
    return zlib.crc32(np.atleast_3d(pixels)[::step, ::step, 0].astype("<f4").tobytes())


@dataclass(frozen=True, eq=False)
class KernelField:
    """Kernels on an even grid of nodes, blended bilinearly between. The outer nodes lie on the sides of a rectangle.

    The rectangle is the picture's outline, unless a part was cut out of that picture.
    """

    kernels: np.ndarray  # (rows, columns, h, w, 1 or C) in float64, with odd h and w. Each plane sums to 1
    size: tuple[float, ...]  # the rectangle's height and width, in pixels
    kind: str  # one of KINDS
    blurred: np.ndarray | None = None  # a coarse map of the rectangle, from 0 (sharp) to 255 (under the kernels)
    corner: tuple[float, ...] = (0.0, 0.0)  # the rectangle's top left, from the picture's
    picture: tuple[int, ...] | None = None  # that picture's height and width, if they may differ from `size`
    orientation: int = 1  # the EXIF orientation that turned it upright from the sensor's rows and columns
    layers: np.ndarray | None = None  # (K, h, w): further kernels, for all channels
    shares: np.ndarray | None = None  # (K, rows, columns): their maps of the rectangle, as `blurred` is the nodes'
    layers_factor: int = 1  # by which the picture is shrunk for the local network
    source: int | None = None  # the `checksum` of the picture whose blur the maps show

    @property
    def picture_shape(self) -> tuple[int, ...]:
        return self.picture or tuple(map(round, self.size))

    def laid_on(self, pixels: np.ndarray, orientation: int) -> "KernelField":
        """As the field of this whole picture."""
        source = None if self.blurred is None else self.source or checksum(pixels)
        return replace(self, picture=pixels.shape[:2], orientation=orientation, source=source)

    def relative_to(self, top: float, left: float) -> "KernelField":
        """For a crop that starts there."""
        return replace(self, corner=(self.corner[0] - top, self.corner[1] - left))

    @property
    def middle(self) -> np.ndarray:
        """As (h, w) or (h, w, C)."""
        rows, columns = (slice((count - 1) // 2, count // 2 + 1) for count in self.kernels.shape[:2])
        kernel = self.kernels[rows, columns].mean((0, 1))
        return kernel[..., 0] if kernel.shape[2] == 1 else kernel
