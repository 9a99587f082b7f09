"""Kernels and fields as pictures to look at, and the way back."""

from typing import Any

import numpy as np

from adpdeblur.kernels.description import describe, length_of
from adpdeblur.kernels.fields import KernelField
from adpdeblur.kernels.support import trim

_PREVIEW_SIDE = 256

_FAINT = 0.02  # of a kernel's peak
_FIELD_PREVIEW_SIDE = 768
_LINE = 64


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


# Fields


def describe_field(field: KernelField) -> dict[str, Any]:
    """Plain values, ready for JSON. `narrowest` and `widest` are as `describe` has them."""
    nodes = [*field.kernels.reshape(-1, *field.kernels.shape[2:]), *(() if field.layers is None else field.layers)]
    by_extent = sorted(map(describe, nodes), key=lambda node: np.hypot(*node["extent"]))
    shares = [
        float(each.mean())
        for each in (field.blurred, *(() if field.shares is None else field.shares))
        if each is not None
    ]
    return {
        "kind": field.kind,
        "nodes": list(field.kernels.shape[:2]),
        "picture": list(field.picture_shape),
        "narrowest": by_extent[0],
        "widest": by_extent[-1],
        "blurred": round(sum(shares) / 255, 3) if shares else None,
        **({} if field.layers is None else {"layers": len(field.layers)}),
    }


def width_map(field: KernelField) -> np.ndarray:
    """The length of the blur at each place of the field's rectangle, in pixels, at the size of its maps."""
    from PIL import Image

    lengths = np.array([[length_of(kernel) - 1 for kernel in row] for row in field.kernels], np.float32)
    shape = lengths.shape if field.blurred is None else field.blurred.shape

    def resize(values: np.ndarray) -> np.ndarray:
        return np.asarray(
            Image.fromarray(values.astype(np.float32)).resize((shape[1], shape[0]), Image.Resampling.BILINEAR)
        )

    total = resize(lengths) * (1 if field.blurred is None else resize(field.blurred / 255))
    if field.layers is not None and field.shares is not None:
        for kernel, share in zip(field.layers, field.shares, strict=True):
            total = total + (length_of(kernel) - 1) * resize(share / 255)
    return total


def thinned_nodes(field: KernelField, most: int) -> np.ndarray:
    """The kernels at up to so many nodes each way, evenly spread and with the outer ones. Or the layers', in a row."""
    if field.layers is not None and field.blurred is not None and not field.blurred.any():
        return without_faint_rim(field.layers[None, :most, ..., None])
    rows, columns = (
        np.rint(np.linspace(0, count - 1, min(count, most))).astype(int) for count in field.kernels.shape[:2]
    )
    return without_faint_rim(field.kernels[np.ix_(rows, columns)])


def without_faint_rim(kernels: np.ndarray) -> np.ndarray:
    """Cuts all of (rows, columns, h, w, C) alike, around their origin."""
    lit = (kernels > _FAINT * kernels.max((2, 3, 4), keepdims=True)).any((0, 1, 4))
    top, left = (
        min(places.min(), side - 1 - places.max()) for places, side in zip(lit.nonzero(), lit.shape, strict=True)
    )
    return kernels[:, :, top : lit.shape[0] - top, left : lit.shape[1] - left]


def ruled(cells: np.ndarray, line: int) -> np.ndarray:
    """(rows, columns, h, w, ...) side by side, with lines of that value between them."""
    rows, columns, height, width, *channels = cells.shape
    framed = np.pad(cells, [(0, 0), (0, 0), (0, 1), (0, 1), *[(0, 0)] * len(channels)], constant_values=line)
    return framed.swapaxes(1, 2).reshape(rows * (height + 1), columns * (width + 1), *channels)[:-1, :-1]


def kernel_pictures(kernels: np.ndarray) -> np.ndarray:
    """(rows, columns, h + 2, w + 2) or with 3 colours, in uint8: each with its own peak white, and framed in black."""
    framed = np.pad(kernels, [(0, 0), (0, 0), (1, 1), (1, 1), (0, 0)])
    return np.array([[kernel_picture(kernel, enlarge=False) for kernel in row] for row in framed])


def field_picture(field: KernelField) -> np.ndarray:
    """The nodes' kernels as a grid, enlarged."""
    cells = kernel_pictures(thinned_nodes(field, 9))
    zoom = max(1, _FIELD_PREVIEW_SIDE // max(np.multiply(cells.shape[:2], cells.shape[2:4])))
    return ruled(cells.repeat(zoom, 2).repeat(zoom, 3), _LINE)
