"""What a kernel does, in numbers and in words."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def describe(kernel: np.ndarray) -> dict[str, Any]:
    """Plain values, ready for JSON.

    size             [height, width], or [length] in 1D
    channels         1 for a grey kernel
    centroid_offset  [down, right] from the origin in pixels, or [right] in 1D
    extent           [along, across] in pixels: the sides of the even rectangle with the same spread; [along] in 1D
    angle            of the long axis, in degrees counter-clockwise from the right, 0 to 180; None if there is none
    phrase           such as "a streak about 13 px long at 30°"

    A Z×H×W×C kernel has depth first in `size` and `centroid_offset`, and the widths at half height along Z, Y and X
    for its `extent`.
    """
    if kernel.ndim == 4:
        return _of_a_volume(kernel)
    planes = np.atleast_3d(kernel)
    grey = planes.mean(2)
    # A learned kernel's ripple is as often up as down, and far from the centre it would rule the moments.
    ripple = min(max(-grey.min(), 0), 0.1 * grey.max())
    rows, columns = np.nonzero(grey > ripple)
    weights = grey[rows, columns] / grey[rows, columns].sum()
    points = np.array([rows - grey.shape[0] // 2, columns - grey.shape[1] // 2], float)
    centroid = points @ weights
    points -= centroid[:, None]
    spread = (points * weights) @ points.T
    across, along = np.sqrt(12 * np.maximum(np.linalg.eigvalsh(spread), 0) + 1).tolist()  # + 1: a pixel's own width
    degrees = round(math.degrees(math.atan2(-2 * spread[0, 1], spread[1, 1] - spread[0, 0])) / 2, 1) % 180
    is_line = kernel.ndim == 1
    angle = None if is_line or along < 1.15 * across else round(degrees, 1)
    return {
        "size": list(kernel.shape[:2]),
        "channels": planes.shape[2],
        "centroid_offset": [round(float(offset), 2) + 0.0 for offset in (centroid[1:] if is_line else centroid)],
        "extent": [round(along, 1)] if is_line else [round(along, 1), round(across, 1)],
        "angle": angle,
        "phrase": _phrase(along, across, angle, is_line),
    }


def length_of(kernel: ArrayLike) -> float:
    """The first of its extents."""
    return float(describe(np.asarray(kernel))["extent"][0])


def _of_a_volume(kernel: np.ndarray) -> dict[str, Any]:
    grey = kernel.mean(3)
    peak, widths, centroid = np.unravel_index(grey.argmax(), grey.shape), [], []
    for axis, side in enumerate(grey.shape):
        line = np.pad(grey[(*peak[:axis], slice(None), *peak[axis + 1 :])], 1)
        fine = np.interp(np.arange(0, side + 1, 0.01), np.arange(side + 2), line)
        widths.append(round(0.01 * np.count_nonzero(fine > grey.max() / 2), 1))
        shares = np.moveaxis(grey, axis, 0).reshape(side, -1).sum(1)
        centroid.append(round(float(shares @ (np.arange(side) - side // 2)), 2) + 0.0)
    return {
        "size": list(grey.shape),
        "channels": kernel.shape[3],
        "centroid_offset": centroid,
        "extent": [float(width) for width in widths],
        "angle": None,
        "phrase": "a 3D blur of {2:g} × {1:g} px and {0:g} planes at half height".format(*widths),
    }


def _phrase(along: float, across: float, angle: float | None, is_line: bool) -> str:
    if along < 1.1:
        return "no blur"
    if is_line:
        return f"a blur about {along:.0f} samples wide"
    if angle is None:
        # A disk's diameter is 2/√3 of the side of the square with the same spread.
        return f"a blur about {(along + across) / math.sqrt(3):.0f} px across"
    if across < 2.2 and along > 2 * across:
        return f"a streak about {along:.0f} px long at {round(angle) % 180}°"
    return f"a blur of about {along:.0f} × {across:.0f} px, longest at {round(angle) % 180}°"
