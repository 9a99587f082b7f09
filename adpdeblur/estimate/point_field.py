"""How the PSF changes over a picture, from the stars in each of its cells."""

from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from adpdeblur.estimate.photons import Photons
from adpdeblur.estimate.points import Points, point_spread

_CELLS, _FEWEST_CELLS = 4, 11  # along each side, and in all with stars
_SMALLEST_CELL = 64
_NODES = 7
# Auto takes a field that predicts a left-out cell this much better than one PSF does, if that errs visibly.
_BETTER, _VISIBLE = 0.6, 0.08**2


class PointField(NamedTuple):
    kernels: np.ndarray  # (rows, columns, h, w)
    used: int
    fwhm: tuple[float, float]  # the least and the most among the cells


def _terms(places: np.ndarray) -> np.ndarray:
    """Of a quadratic, for places (N, 2) from −1 to 1."""
    row, column = places.T
    return np.stack([row**0, row, column, row * row, row * column, column * column], 1)


def _fit(terms: np.ndarray, shapes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Least squares, and its squared error for a cell that is left out, as a share of the PSF's energy."""
    solve = np.linalg.pinv(terms * weights[:, None]) * weights
    misses = (shapes - terms @ solve @ shapes) / (1 - np.diag(terms @ solve)).clip(0.05)[:, None]
    return solve @ shapes, float(np.mean(np.square(misses).sum(1) / np.square(shapes).sum(1)))


def point_field(
    pixels: np.ndarray, mask: np.ndarray | None, photons: Photons, insist: bool, saturation: float | None = None
) -> PointField | None:
    """None if too few cells hold stars; and, unless `insist`, if one PSF does nearly as well."""
    if min(pixels.shape[:2]) < _CELLS * _SMALLEST_CELL:
        return None
    cuts = (pairwise(np.linspace(0, side, _CELLS + 1).astype(int)) for side in pixels.shape[:2])
    cells: list[tuple[np.ndarray, Points]] = []
    for rows, columns in product(*cuts):
        cell = slice(*rows), slice(*columns)
        if points := point_spread(pixels[cell], None if mask is None else mask[cell], photons, saturation=saturation):
            middle = np.add(points.middle, (rows[0], columns[0]))
            cells.append((2 * middle / pixels.shape[:2] - 1, points))
    if len(cells) < _FEWEST_CELLS:
        return None
    places, found = np.array([place for place, _ in cells]), [points for _, points in cells]
    shape = np.max([points.kernel.shape for points in found], 0)
    shapes = np.array([np.pad(each.kernel, (shape - each.kernel.shape)[:, None] // 2).ravel() for each in found])
    weights = np.sqrt([points.used / (points.used + 5) for points in found])
    (coefficients, error), (_, even_error) = (_fit(_terms(places)[:, :count], shapes, weights) for count in (6, 1))
    if not insist and (error > _BETTER * even_error or even_error < _VISIBLE):
        return None
    nodes = np.array(list(product(np.linspace(-1, 1, _NODES), repeat=2)))
    kernels = (_terms(nodes.clip(places.min(0) - 0.15, places.max(0) + 0.15)) @ coefficients).clip(0)
    kernels /= kernels.sum(1, keepdims=True)
    widths = [max(points.fwhm) for points in found]
    return PointField(
        kernels.reshape(_NODES, _NODES, *shape), sum(each.used for each in found), (min(widths), max(widths))
    )
