"""Lays each frame on the reference: a homography from features, refined by ECC (Evangelidis and Psarakis 2008)."""

from dataclasses import dataclass, replace

import cv2
import numpy as np
import torch
from torch import Tensor

from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation, Scale, fill_holes
from adpdeblur.observation.pyramid import block_means, downsample
from adpdeblur.operators.threads import map_in_threads

_SIDE = 450  # about the longer side of the pictures that are compared
_SMOOTHING = 3.0, 1.5  # σ in those, from coarse to fine. It hides that their blurs differ
_ALIKE = 0.6  # the correlation of their detail from which they show one scene
_TAPS = 2  # of the interpolation, to each side
_ENOUGH = cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 20, 1e-4


@dataclass(frozen=True)
class Thumbnail:
    colours: np.ndarray  # (h, w, C), in working values
    factor: int

    @classmethod
    def of(cls, frame: Observation, side: int = _SIDE) -> "Thumbnail":
        small = downsample(frame, factor := max(1, round(max(frame.box.shape) / side)))
        return cls(fill_holes(*small.crops([small.box]))[0].permute(1, 2, 0).contiguous().numpy(), factor)

    def band(self, fine: float, coarse: float) -> np.ndarray:
        grey = self.colours.mean(2)
        return cv2.GaussianBlur(grey, (0, 0), fine) - cv2.GaussianBlur(grey, (0, 0), coarse)


def _sharpness(frame: Observation) -> float:
    """Fine detail over coarse detail, which ranks frames of one scene whatever their exposure."""
    seen = Thumbnail.of(frame, 3 * _SIDE)
    return float(seen.band(0.8, 1.6).std() / (seen.band(4, 16).std() + 1e-12))


@dataclass(frozen=True)
class Registered:
    """A frame as the reference would have seen it. Only the parts that are asked for are ever warped."""

    frame: Observation
    scale: Scale  # of the values that it gives
    homography: np.ndarray | None = None  # from the reference's (x, y, 1) to the frame's
    exposure: np.ndarray | None = None  # (C, 3): the parabola from the frame's working values to the reference's

    @classmethod
    def itself(cls, frame: Observation) -> "Registered":
        return cls(frame, frame.scale)

    def _values(self, box: Box) -> tuple[Tensor, Tensor]:
        values, weights = self.frame.crop(box)
        values = fill_holes(values[None], weights[None])[0]
        if self.exposure is not None:
            square, slope, offset = torch.from_numpy(self.exposure).float().T[..., None, None]
            values = (square * values).add_(slope).mul_(values).add_(offset)
        if replace(self.scale, dtype=self.frame.scale.dtype) != self.frame.scale:
            own, wanted = (replace(each, dtype=np.dtype(np.float32)) for each in (self.frame.scale, self.scale))
            values = torch.from_numpy(wanted.to_unit(own.from_unit(values.numpy())))
        return values, weights

    def crop(self, box: Box, factor: int, grey: bool = False) -> tuple[Tensor, Tensor]:
        """Values (C, h, w) and where they are known (h, w), for any box of the reference shrunk by `factor`."""
        large, homography = box.upsample(factor), np.eye(3) if self.homography is None else self.homography
        corners = [(x, y) for y in (large.start[0], large.stop[0]) for x in (large.start[1], large.stop[1])]
        seen = cv2.perspectiveTransform(np.array([corners], float), homography)[0, :, ::-1]
        source = Box(*(tuple(map(int, at)) for at in (seen.min(0), seen.max(0)))).grow(_TAPS + 1).within(self.frame.box)
        if not source.size:
            return torch.zeros(1 if grey else self.frame.channels, *box.shape), torch.zeros(box.shape)
        values, weights = self._values(source)
        mapping = _shift(*(-at for at in source.start)) @ homography @ _shift(*large.start)
        kind = cv2.INTER_NEAREST if self.homography is None else cv2.INTER_CUBIC
        planes = [
            _warped(plane.numpy(), mapping, large.shape, kind) for plane in (values.mean(0)[None] if grey else values)
        ]
        known = _warped(weights[0].sign().byte().numpy(), mapping, large.shape, cv2.INTER_NEAREST, cv2.BORDER_CONSTANT)
        values, weights = torch.from_numpy(np.stack(planes)), torch.from_numpy(known[None]).float()
        return (
            (values, weights[0])
            if factor == 1
            else (block_means(values, factor), block_means(weights, factor)[0].floor())
        )


def _shift(down: float, right: float) -> np.ndarray:
    return np.array([[1, 0, right], [0, 1, down], [0, 0, 1.0]])


def _warped(
    picture: np.ndarray,
    mapping: np.ndarray,
    shape: tuple[int, ...],
    kind: int = cv2.INTER_LINEAR,
    border: int = cv2.BORDER_REFLECT,
) -> np.ndarray:
    return cv2.warpPerspective(picture, mapping, shape[::-1], flags=kind | cv2.WARP_INVERSE_MAP, borderMode=border)


def _by_features(reference: Thumbnail, other: Thumbnail) -> np.ndarray | None:
    """SIFT (Lowe 2004), which finds turns and shifts of any size."""
    found = []
    for band in (each.band(1.0, 32) for each in (reference, other)):
        grey = (128 + 40 * band / (band.std() + 1e-12)).clip(0, 255).astype(np.uint8)
        found.append(cv2.SIFT.create(1000).detectAndCompute(grey, None))
    (ours, our_looks), (theirs, their_looks) = found
    if min(len(ours), len(theirs)) < 8:
        return None
    pairs = cv2.BFMatcher().knnMatch(our_looks, their_looks, k=2)
    clear = [(ours[a.queryIdx].pt, theirs[a.trainIdx].pt) for a, b in pairs if a.distance < 0.8 * b.distance]
    if len(clear) < 6:
        return None
    here, there = np.array(clear, np.float32).swapaxes(0, 1).copy()
    turn = cv2.estimateAffinePartial2D(here, there, ransacReprojThreshold=5)[0]
    return None if turn is None else np.vstack([turn, [0, 0, 1]])


def _by_correlation(reference: Thumbnail, other: Thumbnail) -> np.ndarray:
    """The shift alone, which still shows when the blur has left no features."""
    ours, theirs = (np.fft.rfft2(each.band(_SMOOTHING[0], 16)) for each in (reference, other))
    shape = np.array(reference.colours.shape[:2])
    peak = np.unravel_index(np.fft.irfft2(theirs * ours.conj(), shape.tolist()).argmax(), shape.tolist())
    return _shift(*((peak + shape // 2) % shape - shape // 2))


def _refined(reference: Thumbnail, other: Thumbnail, start: np.ndarray) -> tuple[float, np.ndarray]:
    """With the correlation that it reaches. What has moved is hidden from the second pass."""
    homography: np.ndarray = start.astype(np.float32)
    still = np.ones(other.colours.shape[:2], np.uint8)
    for sigma in _SMOOTHING:
        ours, theirs = (
            band / (band.std() + 1e-12) for band in (each.band(sigma, 6 * sigma) for each in (reference, other))
        )
        try:
            correlation, homography = cv2.findTransformECC(
                ours, theirs, homography, cv2.MOTION_HOMOGRAPHY, _ENOUGH, still, 1
            )
        except cv2.error:  # it did not converge
            return 0.0, start
        misses = cv2.GaussianBlur(
            (_warped(ours, np.linalg.inv(homography), ours.shape) - theirs) ** 2, (0, 0), 2 * sigma
        )
        still = (misses < max(0.5, np.quantile(misses, 0.7))).astype(np.uint8)
    return correlation, homography.astype(float)


def _exposure(reference: Thumbnail, other: Thumbnail, homography: np.ndarray) -> np.ndarray:
    """Fitted to large patches, whose means no blur changes. What has moved is weighted down."""
    shape, side = reference.colours.shape[:2], max(2, min(reference.colours.shape[:2]) // 12)
    planes = [reference.colours, np.atleast_3d(_warped(other.colours, homography, shape))]
    planes.append(_warped(np.ones(shape, np.float32), homography, shape, cv2.INTER_LINEAR, cv2.BORDER_CONSTANT))
    ours, theirs, seen = (
        cv2.blur(cv2.blur(each, (2 * side,) * 2), (2 * side,) * 2)[side::side, side::side]
        .reshape(-1, np.atleast_3d(each).shape[2])
        .T
        for each in planes
    )
    parabolas = []
    for own, its in zip(ours, theirs, strict=True):
        terms, weights = np.vander(its, 3).astype(float), seen[0].astype(float) ** 16
        plain = np.array([0, own.mean() / its.mean() if its.mean() * own.mean() > 0 else 1, 0])
        fit = plain
        for _ in range(5):
            misses = np.abs(terms @ fit - own)
            trust = weights / (1 + (misses / (2 * np.median(misses) + 1e-9)) ** 2) ** 2
            normal = terms.T @ (trust[:, None] * terms) + 1e-4 * (trust.sum() + 1e-9) * np.diag([10, 1, 1])
            fit = plain + np.linalg.solve(normal, terms.T @ (trust * (own - terms @ plain)))
        parabolas.append(fit)
    return np.array(parabolas)


def _registered(frame: Observation, own: Thumbnail, reference: Thumbnail) -> Registered | None:
    """None if it shows another scene, or too little of this one."""
    correlation, homography = _refined(reference, own, _by_correlation(reference, own))
    if correlation < (1 + _ALIKE) / 2 and (start := _by_features(reference, own)) is not None:
        correlation, homography = max(
            (correlation, homography), _refined(reference, own, start), key=lambda each: each[0]
        )
    if correlation < _ALIKE:
        return None
    to_full = np.diag([own.factor, own.factor, 1.0]) + _shift(*[(own.factor - 1) / 2] * 2) - np.eye(3)
    full = to_full @ homography @ np.linalg.inv(to_full)
    return Registered(frame, frame.scale, full, _exposure(reference, own, homography))


def register_frames(frames: list[Observation]) -> dict[int, Registered]:
    """By their numbers, with the reference first: the sharpest frame of the scene that most of them show."""
    thumbnails, sharpness = map_in_threads(Thumbnail.of, frames), map_in_threads(_sharpness, frames)
    left, best = sorted(range(len(frames)), key=lambda at: -sharpness[at]), dict[int, Registered]()
    while len(left) > len(best):
        first, *others = left
        found = (_registered(frames[at], thumbnails[at], thumbnails[first]) for at in others)
        scene = {first: Registered.itself(frames[first])} | {
            at: each for at, each in zip(others, found, strict=True) if each
        }
        left, best = [at for at in left if at not in scene], max(best, scene, key=len)
    return best
