"""Lays one frame on another: a homography by ECC (Evangelidis and Psarakis 2008), and a match of their exposures.

Both are found on thumbnails. A homography maps (x, y, 1) in the reference to the same point in the other frame.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np
import torch
from torch import Tensor

from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation, Scale, fill_holes
from adpdeblur.observation.pyramid import block_means, downsample

_SIDE = 450  # about the longer side of a thumbnail
_COARSE, _FINE = 3.0, 1.5  # px of a thumbnail: σ of the bands that are compared
_ALIKE, _SURE = 0.6, 0.8  # correlations: from which two frames show one scene, and from which no better start is tried
_LEAST_OVERLAP = 0.25
_BETTER = 0.95  # the fraction of the misfit that a warp with more freedom must get under
_LAGS = 12.0  # px of a thumbnail: about the reach of the filter that matches two blurs
_TAPS = 4  # of the interpolation, to each side
_DARKENED = 0.9  # a frame's white that lands below this is no white of the reference
_ENOUGH = cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 15, 1e-4


@dataclass(frozen=True)
class Thumbnail:
    colours: np.ndarray  # (h, w, C), in working values
    factor: int  # by which the frame was downsampled

    @classmethod
    def of(cls, frame: Observation, side: int = _SIDE) -> "Thumbnail":
        factor = max(1, round(max(frame.box.shape) / side))
        return cls(downsample(frame, factor).read_filled().permute(1, 2, 0).contiguous().numpy(), factor)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.colours.shape[:2]

    def band(self, fine: float, coarse: float) -> np.ndarray:
        """A difference of Gaussians of the luminance, with a variance of 1."""
        grey = self.colours.mean(2)
        band = cv2.GaussianBlur(grey, (0, 0), fine) - cv2.GaussianBlur(grey, (0, 0), coarse)
        return band / (band.std() + 1e-12)


@dataclass(frozen=True)
class Registered:
    """A frame as the reference would have seen it. Only the parts that are asked for are ever warped."""

    frame: Observation
    scale: Scale  # of the values that it gives
    homography: np.ndarray | None = None  # None for the reference itself
    exposure: np.ndarray | None = None  # (C, 3): the parabola from the frame's working values to the reference's

    @classmethod
    def itself(cls, frame: Observation) -> "Registered":
        return cls(frame, frame.scale)

    def crop(self, box: Box, factor: int = 1, grey: bool = False) -> tuple[Tensor, Tensor]:
        """Values (C, h, w) and where they are known (h, w), for any box of the reference downsampled by `factor`."""
        large = box.upsample(factor)
        homography = np.eye(3) if self.homography is None else self.homography
        (top, left), (bottom, right) = large
        corners = np.array([[(left, top), (right, top), (left, bottom), (right, bottom)]], float)
        x, y = cv2.perspectiveTransform(corners, homography)[0].T
        source = Box((int(y.min()), int(x.min())), (int(y.max()), int(x.max()))).grow(_TAPS + 1).within(self.frame.box)
        if not source.size:
            return torch.zeros(1 if grey else self.frame.channels, *box.shape), torch.zeros(box.shape)

        values, known = self._read(source)
        mapping = _shift(-source.start[0], -source.start[1]) @ homography @ _shift(top, left)
        # Lanczos keeps the noise nearly white, which the noise model of measured data relies on.
        kind = cv2.INTER_LANCZOS4 if self.frame.is_measured else cv2.INTER_CUBIC
        kind = cv2.INTER_NEAREST if self.homography is None else kind
        planes = values.mean(0)[None] if grey else values
        values = torch.from_numpy(np.stack([warp(plane.numpy(), mapping, large.shape, kind) for plane in planes]))
        known = warp(known, mapping, large.shape, cv2.INTER_NEAREST, cv2.BORDER_CONSTANT)
        weights = torch.from_numpy(known[None]).float()
        if factor > 1:
            values, weights = block_means(values, factor), block_means(weights, factor).floor()
        return values, weights[0]

    def _read(self, box: Box) -> tuple[Tensor, np.ndarray]:
        """A box of the frame itself: values at the reference's exposure, and bytes that are 1 where they are known."""
        values, weights = self.frame.crop(box)
        known = weights[0].numpy() > 0
        values = fill_holes(values[None], weights[None])[0]
        if self.exposure is not None:
            square, slope, offset = torch.from_numpy(self.exposure).float().T[..., None, None]
            exposed = (square * values).add_(slope).mul_(values).add_(offset)
            known &= ~(self.frame.clipped(box) & (exposed < _DARKENED * values).numpy()).any(0)
            values = exposed
        own, wanted = (replace(each, dtype=np.dtype(np.float32)) for each in (self.frame.scale, self.scale))
        if own != wanted:
            values = torch.from_numpy(wanted.to_unit(own.from_unit(values.numpy())))
        return values, known.view(np.uint8)


class Alignment(NamedTuple):
    correlation: float
    homography: np.ndarray  # between the thumbnails


def warp(
    picture: np.ndarray,
    homography: np.ndarray,
    shape: tuple[int, ...],
    kind: int = cv2.INTER_LINEAR,
    border: int = cv2.BORDER_REFLECT,
) -> np.ndarray:
    """A picture (h, w) or (h, w, C) of the other frame, as a reference of this shape sees it."""
    return cv2.warpPerspective(picture, homography, shape[::-1], flags=kind | cv2.WARP_INVERSE_MAP, borderMode=border)


def overlap(homography: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(h, w): 1 where the other frame shows what the reference does, and otherwise 0."""
    return warp(np.ones(shape, np.uint8), homography, shape, cv2.INTER_NEAREST, cv2.BORDER_CONSTANT)


def align_roughly(reference: Thumbnail, other: Thumbnail) -> np.ndarray | None:
    """A shift and a turn between the thumbnails. None if they show other scenes, or too little of one."""
    ours, theirs = reference.band(_COARSE, 6 * _COARSE), other.band(_COARSE, 6 * _COARSE)

    def improve(start: np.ndarray) -> Alignment:
        shifted = _run_ecc(ours, theirs, start, cv2.MOTION_TRANSLATION)
        return _run_ecc(ours, theirs, shifted.homography, cv2.MOTION_EUCLIDEAN)

    best = improve(_correlate(ours, theirs))
    start = _match_features(reference, other) if best.correlation < _SURE else None
    if start is not None:
        best = max(best, improve(start), key=lambda each: each.correlation)
    return best.homography if best.correlation >= _ALIKE else None


def register(frame: Observation, own: Thumbnail, reference: Thumbnail, homography: np.ndarray) -> Registered:
    """From a rough homography between the reference's thumbnail and the frame's `own`."""
    for sigma in _COARSE, _FINE:
        ours, theirs = reference.band(sigma, 6 * sigma), own.band(sigma, 6 * sigma)
        for motion in cv2.MOTION_EUCLIDEAN, cv2.MOTION_HOMOGRAPHY:
            homography = _run_ecc(ours, theirs, homography, motion).homography
    homography = _run_ecc(ours, theirs, homography, cv2.MOTION_TRANSLATION).homography

    middle = (own.factor - 1) / 2  # of a thumbnail's first pixel
    to_full = _shift(middle, middle) @ np.diag([own.factor, own.factor, 1.0])
    exposure = _match_exposure(reference, own, homography, frame.is_measured)
    return Registered(frame, frame.scale, to_full @ homography @ np.linalg.inv(to_full), exposure)


def _shift(down: float, right: float) -> np.ndarray:
    return np.array([[1, 0, right], [0, 1, down], [0, 0, 1.0]])


def _correlate(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """The shift alone, which still shows when the blur has left no features. Padding keeps a long one from wrapping."""
    grid = [cv2.getOptimalDFTSize(2 * side) for side in ours.shape]
    cross = np.fft.rfft2(theirs, grid) * np.fft.rfft2(ours, grid).conj()
    row, column = np.unravel_index(np.fft.fftshift(np.fft.irfft2(cross, grid)).argmax(), grid)
    return _shift(int(row) - grid[0] // 2, int(column) - grid[1] // 2)


def _match_features(reference: Thumbnail, other: Thumbnail) -> np.ndarray | None:
    """A similarity from SIFT's features (Lowe 2004), which find turns and shifts of any size."""

    def detect(thumbnail: Thumbnail) -> tuple:
        grey = (128 + 40 * thumbnail.band(1.0, 32)).clip(0, 255).astype(np.uint8)
        return cv2.SIFT.create(1000).detectAndCompute(grey, None)

    ours, our_descriptors = detect(reference)
    theirs, their_descriptors = detect(other)
    if min(len(ours), len(theirs)) < 8:
        return None
    pairs = cv2.BFMatcher().knnMatch(our_descriptors, their_descriptors, k=2)
    clear = [best for best, second in pairs if best.distance < 0.8 * second.distance]
    if len(clear) < 6:
        return None
    here = np.array([ours[match.queryIdx].pt for match in clear], np.float32)
    there = np.array([theirs[match.trainIdx].pt for match in clear], np.float32)
    similarity, _ = cv2.estimateAffinePartial2D(here, there, ransacReprojThreshold=5)
    return None if similarity is None else np.vstack([similarity, [0, 0, 1]])


def _match_blur(ours: np.ndarray, theirs: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """`ours` under the short filter that brings it nearest to `theirs` where that is `seen`: Wiener's."""
    grid = [cv2.getOptimalDFTSize(side + round(2 * _LAGS)) for side in ours.shape]
    rows, columns = (np.exp(-((np.fft.fftfreq(side) * side / _LAGS) ** 2) / 2).astype(np.float32) for side in grid)
    own, other = np.fft.rfft2(ours * seen, grid), np.fft.rfft2(theirs * seen, grid)

    def smooth(spectrum: np.ndarray) -> np.ndarray:
        return np.fft.rfft2(np.fft.irfft2(spectrum, grid) * rows[:, None] * columns)

    power = smooth(own * own.conj()).real
    response = smooth(other * own.conj()) / (power + 1e-3 * power.max() + 1e-12)
    matched = np.fft.irfft2(response * np.fft.rfft2(ours, grid), grid)
    return matched[: ours.shape[0], : ours.shape[1]].astype(np.float32)


def _run_ecc(ours: np.ndarray, theirs: np.ndarray, start: np.ndarray, motion: int) -> Alignment:
    """Improves a homography between two bands by one kind of OpenCV's `motion`.

    A difference between the two blurs would pass for a turn or a stretch. So for anything but a shift the blurs are
    matched first, what has moved is hidden, and the change is kept only if it clearly lowers the misfit.
    """
    seen = overlap(start, ours.shape)
    if seen.mean() < _LEAST_OVERLAP:
        return Alignment(0.0, start)
    theirs = warp(theirs, start, ours.shape)
    is_shift = motion == cv2.MOTION_TRANSLATION
    if not is_shift:
        ours = _match_blur(ours, theirs, seen)
    misses = cv2.GaussianBlur((ours - theirs) ** 2, (0, 0), 2 * _COARSE)
    energy = cv2.GaussianBlur(ours**2 + theirs**2, (0, 0), 2 * _COARSE)
    has_moved = misses > np.maximum(energy / 2, max(0.5, np.quantile(misses, 0.7)))
    still = seen * ~has_moved
    before = float(np.nan_to_num(cv2.computeECC(ours, theirs, still)))
    change = np.eye(3 if motion == cv2.MOTION_HOMOGRAPHY else 2, 3, dtype=np.float32)
    try:
        after, found = cv2.findTransformECC(ours, theirs, change, motion, _ENOUGH, still, 1)
    except cv2.error:  # it did not converge
        return Alignment(before, start)
    if not (is_shift or 1 - after < _BETTER * (1 - before)):
        return Alignment(before, start)
    return Alignment(after, start @ np.vstack([found, np.eye(3)[len(found) :]]))


def _match_exposure(reference: Thumbnail, other: Thumbnail, homography: np.ndarray, is_light: bool) -> np.ndarray:
    """A parabola (C, 3) from the other's values to the reference's. It is a line if the values are light itself.

    It is fitted to the means of large patches, which no blur changes.
    """
    shape = reference.shape
    step = max(2, min(shape) // (40 if is_light else 12))

    def patch_means(picture: np.ndarray) -> np.ndarray:
        """(C, patches)."""
        side = (2 * step, 2 * step)
        means = np.atleast_3d(cv2.blur(cv2.blur(picture, side), side))[step::step, step::step]
        return means.reshape(-1, means.shape[2]).T.astype(float)

    ours, theirs = patch_means(reference.colours), patch_means(warp(other.colours, homography, shape))
    [seen] = patch_means(overlap(homography, shape).astype(np.float32))
    inside = seen >= min(0.99, seen.max())
    fit = _fit_gain_and_sky if is_light else _fit_tone_curve
    return np.array([fit(its[inside], own[inside]) for own, its in zip(ours, theirs, strict=True)])


def _fit_tone_curve(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A parabola through the points, held near a plain gain. What has moved is weighted down."""
    terms = np.vander(x, 3)
    plain = np.array([0, y.mean() / x.mean() if x.mean() * y.mean() > 0 else 1, 0])
    fit = plain
    for _ in range(5):
        misses = np.abs(terms @ fit - y)
        weights = 1 / (1 + (misses / (2 * np.median(misses) + 1e-9)) ** 2) ** 2
        normal = terms.T @ (weights[:, None] * terms) + 1e-4 * (weights.sum() + 1e-9) * np.diag([10, 1, 1])
        fit = plain + np.linalg.solve(normal, terms.T @ (weights * (y - terms @ plain)))
    return fit


def _fit_gain_and_sky(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A line. The sky and the sources change apart, so the gain is that of the brightest patches above the darker."""
    order = np.argsort(x + y)
    dark, bright = order[: len(order) // 2 + 1], order[-len(order) // 20 :]
    x_sky, y_sky = np.median(x[dark]), np.median(y[dark])
    x_light, y_light = np.median(x[bright]) - x_sky, np.median(y[bright]) - y_sky
    gain = y_light / x_light if min(x_light, y_light) > 0 else 1.0
    return np.array([0, gain, y_sky - gain * x_sky])
