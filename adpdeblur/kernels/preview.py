"""A kernel as a picture to look at, and the way back."""

import numpy as np

from adpdeblur.kernels.support import trim

_PREVIEW_SIDE = 256


def kernel_picture(kernel: np.ndarray, *, enlarge: bool = True) -> np.ndarray:
    """The kernel as uint8, H×W or H×W×3: linear, with the peak white and negative entries black.

    It is framed in black and enlarged to about 256 px, in a way that `load_kernel` recognises and undoes. With
    `enlarge=False` there is one pixel for each entry. A Z×H×W×C kernel is shown as its sections, by the square root.
    """
    if kernel.ndim == 4:
        return kernel_picture(np.sqrt(sections(kernel.mean(3).clip(0))), enlarge=enlarge)
    planes = np.atleast_3d(kernel)
    if planes.shape[2] not in (1, 3):
        planes = planes.mean(2, keepdims=True)
    picture = np.round(np.maximum(planes, 0) * (255 / planes.max())).astype(np.uint8)
    if enlarge:
        picture = np.pad(trim(picture), [(1, 1), (1, 1), (0, 0)])
        zoom = _zoom(picture)
        picture = picture.repeat(zoom, 0).repeat(zoom, 1)
    return picture[..., 0] if picture.shape[2] == 1 else picture


def sections(kernel: np.ndarray) -> np.ndarray:
    """Through the origin of a Z×H×W kernel: XY, with XZ below it and ZY to its right."""
    z, y, x = (side // 2 for side in kernel.shape)
    depth, height, width = kernel.shape
    sheet = np.zeros((height + 1 + depth, width + 1 + depth))
    sheet[:height, :width], sheet[-depth:, :width], sheet[:height, -depth:] = kernel[z], kernel[:, y], kernel[..., x].T
    return sheet if sheet.any() else kernel.max(0)


def undo_enlargement(picture: np.ndarray) -> np.ndarray | None:
    """One pixel for each entry, if this H×W×C picture is just what `kernel_picture` makes."""
    if picture.dtype != np.uint8 or max(picture.shape) > _PREVIEW_SIDE or picture.max() != 255:
        return None
    steps = [np.flatnonzero(np.diff(picture, axis=axis).any((1 - axis, 2))) + 1 for axis in (0, 1)]
    zoom = int(np.gcd.reduce(np.concatenate([*steps, picture.shape[:2]])))
    small = picture[::zoom, ::zoom]
    framed = np.count_nonzero(small) == np.count_nonzero(small[1:-1, 1:-1])
    return small if framed and zoom > 1 and zoom == _zoom(small) else None


def _zoom(picture: np.ndarray) -> int:
    return max(1, _PREVIEW_SIDE // max(picture.shape[:2]))
