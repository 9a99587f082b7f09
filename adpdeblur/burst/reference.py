"""Chooses the reference among a burst's frames, and registers the others to it.

Sharpness is the energy of the edges, at a scale above the noise. Blur can only lower it, so it ranks frames of one
scene once they are compared on the same places and at the same exposure. `inspect` sees one frame at a time, and
orders those of a real burst less well.
"""

from typing import NamedTuple

import cv2
import numpy as np

from adpdeblur.burst.registration import Registered, Thumbnail, align_roughly, overlap, register, warp
from adpdeblur.observation.observation import Observation
from adpdeblur.operators.threads import map_in_threads

_EDGE_SIDE = 1350  # about the longer side of the picture in which edges are measured
_EDGE_SIGMA = 1.5  # px
_CELLS, _CALMEST = 12, 0.1  # along a side, and the fraction of those cells that stands for the noise
_MOSTLY_WHOLE, _WHOLE = 0.98, 0.96  # of the subject: what most frames must hold to count as whole, and then each
_CHANGED = 2.0  # a factor on a cell's energy, beyond that between the two frames
_SAME_EXPOSURE = 1.15  # a factor on the values, about half a stop


class RegisteredBurst(NamedTuple):
    frames: dict[int, Registered]  # by their indices, with the reference first. Those of another scene are missing
    sharpness: dict[int, float]  # of each, over that of the sharpest


class _View(NamedTuple):
    """A frame, on the grid of its thumbnail."""

    thumbnail: Thumbnail
    edges: np.ndarray  # the squared gradient, less that of the noise
    subject: np.ndarray  # the part of that which stands out from the noise


def register_burst(frames: list[Observation], reference: int | None = None) -> RegisteredBurst:
    """For frames of one size and scale. The `reference` is an index, or None to choose one.

    It is the sharpest frame of the scene that most of them show, among those that hold the whole subject and have the
    middle exposure.
    """
    views = map_in_threads(_view_frame, frames)
    homographies = _find_scene([view.thumbnail for view in views], reference)
    anchor = next(iter(homographies))
    gains, sharpness = {}, {}
    for index, homography in homographies.items():
        gains[index], sharpness[index] = _compare(views[anchor], views[index], homography)
    if reference is None:
        whole = _hold_the_subject(views, homographies)
        reference = max(_have_the_middle_exposure(whole, gains), key=lambda index: sharpness[index])

    to_anchor = np.linalg.inv(homographies[reference])
    others = [index for index in sorted(homographies) if index != reference]

    def register_one(index: int) -> Registered:
        own, first = views[index].thumbnail, views[reference].thumbnail
        return register(frames[index], own, first, homographies[index] @ to_anchor)

    registered = {reference: Registered.itself(frames[reference])}
    registered |= dict(zip(others, map_in_threads(register_one, others), strict=True))
    best = max(sharpness.values())
    return RegisteredBurst(registered, {index: sharpness[index] / best for index in registered})


def measure_edges(grey: np.ndarray) -> np.ndarray:
    """The squared gradient, at a scale above the noise."""
    down, across = np.gradient(cv2.GaussianBlur(grey, (0, 0), _EDGE_SIGMA))
    return down**2 + across**2


def _view_frame(frame: Observation) -> _View:
    thumbnail = Thumbnail.of(frame)
    edges = measure_edges(Thumbnail.of(frame, _EDGE_SIDE).colours.mean(2))
    edges = cv2.resize(edges, thumbnail.shape[::-1], interpolation=cv2.INTER_AREA)
    noise = float(np.quantile(_cell_means(edges), _CALMEST))
    subject = (cv2.GaussianBlur(edges, (0, 0), 3) - 3 * noise).clip(min=0)
    return _View(thumbnail, edges - noise, subject)


def _find_scene(thumbnails: list[Thumbnail], anchor: int | None) -> dict[int, np.ndarray]:
    """Rough homographies from one frame, which comes first, to all that show its scene.

    Without an `anchor`, that is the scene of the most frames. The middle one is tried first, as it overlaps most.
    """

    def gather(first: int, others: list[int]) -> dict[int, np.ndarray]:
        found = map_in_threads(lambda index: align_roughly(thumbnails[first], thumbnails[index]), others)
        return {first: np.eye(3)} | {index: each for index, each in zip(others, found, strict=True) if each is not None}

    indices = sorted(range(len(thumbnails)), key=lambda index: abs(index - (len(thumbnails) - 1) / 2))
    if anchor is not None:
        return gather(anchor, [index for index in indices if index != anchor])
    best: dict[int, np.ndarray] = {}
    left = indices
    while len(left) > len(best):
        scene = gather(left[0], left[1:])
        best = max(best, scene, key=len)
        left = [index for index in left if index not in scene]
    return best


def _compare(anchor: _View, view: _View, homography: np.ndarray) -> tuple[float, float]:
    """A frame's contrast at large scales over the anchor's, and the same of its edges' energy at equal contrast."""
    shape = anchor.thumbnail.shape
    seen = overlap(homography, shape) > 0

    def contrast(colours: np.ndarray) -> float:
        grey = np.atleast_3d(colours).mean(2)
        cells = [_cell_means(x) for x in (grey * seen, seen)]
        inside = cells[1] > min(0.5, cells[1].max() / 2)
        return float(np.std(cells[0][inside] / cells[1][inside])) + 1e-9

    gain = contrast(warp(view.thumbnail.colours, homography, shape)) / contrast(anchor.thumbnail.colours)
    own, anchors = (_cell_means(edges * seen) for edges in (warp(view.edges, homography, shape), anchor.edges))
    return gain, _compare_still_cells(own, anchors) / gain**2


def _compare_still_cells(own: np.ndarray, anchors: np.ndarray) -> float:
    """The ratio of two frames' energies, without the cells in which something has come or gone."""
    own, anchors = own.clip(min=1e-15), anchors.clip(min=1e-15)
    ratios = own / anchors
    usual = np.quantile(ratios, 0.5, weights=np.sqrt(own * anchors), method="inverted_cdf")
    is_still = np.abs(np.log(ratios / usual)) < np.log(_CHANGED)
    return float(own[is_still].sum() / anchors[is_still].sum())


def _cell_means(picture: np.ndarray) -> np.ndarray:
    return cv2.resize(picture.astype(float), (_CELLS, _CELLS), interpolation=cv2.INTER_AREA).ravel()


def _hold_the_subject(views: list[_View], homographies: dict[int, np.ndarray]) -> list[int]:
    """The frames that show all the detail of the others. All frames, if most of them do not."""
    places, amounts = [], []
    for index, homography in homographies.items():
        subject = views[index].subject[::4, ::4]
        rows, columns = subject.nonzero()
        places.append(np.linalg.inv(homography) @ np.stack([4 * columns, 4 * rows, np.ones_like(rows)]))
        amounts.append(subject[rows, columns] / (subject.sum() + 1e-30))
    in_anchor, weights = np.hstack(places), np.hstack(amounts)
    height, width = views[0].thumbnail.shape

    def coverage(homography: np.ndarray) -> float:
        x, y, depth = homography @ in_anchor
        inside = (x > -depth) & (x < width * depth) & (y > -depth) & (y < height * depth)
        return float(weights @ inside / (weights.sum() + 1e-30))

    held = {index: coverage(homography) for index, homography in homographies.items()}
    is_mostly_whole = np.median(list(held.values())) >= _MOSTLY_WHOLE
    return [index for index in held if held[index] >= _WHOLE or not is_mostly_whole]


def _have_the_middle_exposure(indices: list[int], gains: dict[int, float]) -> list[int]:
    """Those of `indices` that are about as near to the median of all gains as any of them is."""
    logs = {index: np.log(gain) for index, gain in gains.items()}
    middle = np.median(list(logs.values()))
    nearest = min(abs(logs[index] - middle) for index in indices)
    return [index for index in indices if abs(logs[index] - middle) <= nearest + np.log(_SAME_EXPOSURE)]
