"""A field to look at and to read about."""

from typing import Any

import numpy as np
from PIL import Image

from adpdeblur.kernels.description import describe, length_of
from adpdeblur.kernels.fields import KernelField
from adpdeblur.kernels.preview import kernel_picture

_FAINT = 0.02  # of a kernel's peak
_PREVIEW_SIDE = 768
_LINE = 64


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


def width_map(field: KernelField, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """The length of the blur at each place of the field's rectangle, in pixels; by default at the size of its maps."""
    lengths = np.array([[length_of(kernel) - 1 for kernel in row] for row in field.kernels], np.float32)
    shape = shape or (lengths.shape if field.blurred is None else field.blurred.shape)

    def sized(values: np.ndarray) -> np.ndarray:
        return np.asarray(
            Image.fromarray(values.astype(np.float32)).resize((shape[1], shape[0]), Image.Resampling.BILINEAR)
        )

    total = sized(lengths) * (1 if field.blurred is None else sized(field.blurred / 255))
    for kernel, share in (
        () if field.layers is None or field.shares is None else zip(field.layers, field.shares, strict=True)
    ):
        total = total + (length_of(kernel) - 1) * sized(share / 255)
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
    zoom = max(1, _PREVIEW_SIDE // max(np.multiply(cells.shape[:2], cells.shape[2:4])))
    return ruled(cells.repeat(zoom, 2).repeat(zoom, 3), _LINE)
