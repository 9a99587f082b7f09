"""What was seen: the file's own numbers, a weight for each, and their noise."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.formats.header import NO_HEADER, Header
from adpdeblur.formats.srgb import decode_srgb, encode_srgb
from adpdeblur.observation.box import Box
from adpdeblur.operators.colour import ToneCurve
from adpdeblur.operators.filters import binomial_filter

_SENSOR_CEILINGS = 255, 1023, 4095, 16383, 65520, 65535
_PASSES = 3  # of the filter that predicts a level from its neighbours
_MODEL_ERROR = 0.02  # of the light: no PSF or flat field is known better
_MISMATCH_ERROR = 0.01  # as σ, under a mismatch of 1


def full_scale(dtype: np.dtype) -> float:
    """The value that stands for 1."""
    return float(np.iinfo(dtype).max) if dtype.kind in "iu" else 1.0


def subsample(pixels: np.ndarray, count: int = 250_000) -> np.ndarray:
    """A view of about `count` evenly spread pixels. The last axis holds the channels."""
    space = pixels.shape[:-1]
    stride = math.ceil((math.prod(space) / count) ** (1 / max(sum(side >= 8 for side in space), 1)))
    return pixels[(slice(None, None, stride),) * len(space)]


def holds_bytes(pixels: np.ndarray) -> bool:
    """Whether these are 8-bit samples, also if they were widened to 16 bits."""
    return pixels.itemsize == 1 or (pixels.dtype == np.uint16 and not (subsample(pixels, 20_000) % 257).any())


def round_to_type(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Rounds and saturates. `values` may be overwritten."""
    if dtype.kind == "b":
        return values > 0.5
    if dtype.kind == "f":
        if dtype.itemsize < 4:
            values = values.clip(np.finfo(dtype).min, np.finfo(dtype).max)
        return values.astype(dtype)
    least, most = np.iinfo(dtype).min, float(np.iinfo(dtype).max)
    if dtype.itemsize == 8:  # the largest such integer is no float: stay just below it
        most *= 1 - 1e-15
    return np.rint(values, out=values).clip(least, most, out=values).astype(dtype)


def cross_fade(before: np.ndarray, after: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Pixels (..., C) between `before` (weight 0) and `after` (weight 1), for weights (...). They keep their type."""
    result = np.where(weights[..., None] > 0, after, before)
    between = (weights > 0) & (weights < 1) & np.isfinite(before).all(-1) & np.isfinite(after).all(-1)
    was = before[between].astype(float)
    result[between] = round_to_type(was + weights[between][:, None] * (after[between] - was), result.dtype)
    return result


@dataclass(frozen=True)
class Scale:
    """working value = (v − offset) / span. v is the file's number over full scale, in linear light if asked."""

    dtype: np.dtype
    offset: float = 0.0
    span: float = 1.0
    linear: bool = False
    white: float | None = None  # the file's number at which the sensor or the format clipped
    step: int = 1  # between two of the file's levels

    @classmethod
    def of(
        cls, pixels: np.ndarray, linear: bool = False, stretch: bool = True, seen: np.ndarray | None = None
    ) -> "Scale":
        """Leaves ordinary pictures as they are, and brings dim or far-ranging ones to an ordinary contrast."""
        sample = subsample(pixels)
        sample = sample[np.isfinite(sample) & (seen is None or subsample(seen[..., None]) > 0)]
        if not sample.size:
            return cls(pixels.dtype)
        white = white_of(pixels)
        step = 257 if pixels.itemsize == 2 and holds_bytes(pixels) else 1
        ordered = np.sort(sample, kind="stable" if sample.itemsize <= 2 else None)  # a radix sort, for short integers
        levels = ordered[[sample.size // 5000, -1 - sample.size // 5000]]
        if levels[0] == levels[1]:
            levels = np.array([sample.min(), sample.max()])
        low, high = (decode_srgb if linear else np.asarray)(levels.astype(float) / full_scale(pixels.dtype)).tolist()
        if not stretch or (0.4 <= high - low <= 1.5 and abs(low) < 1):
            return cls(pixels.dtype, linear=linear, white=white, step=step)
        return cls(pixels.dtype, low, (high - low) / 0.7 or abs(high) or 1.0, linear, white, step)

    @property
    def unit(self) -> float:
        """The file's numbers in a working value of 1."""
        return self.span * full_scale(self.dtype)

    @property
    def quantum(self) -> float:
        """The distance between two of the file's levels, in working values."""
        return self.step / full_scale(self.dtype) / self.span if self.dtype.kind in "iu" else 0.0

    @property
    def _exact_type(self) -> type:
        return np.float32 if np.can_cast(self.dtype, np.float32) else np.float64

    def to_unit(self, crop: np.ndarray) -> np.ndarray:
        values: np.ndarray = crop.astype(self._exact_type, order="C")
        values /= full_scale(self.dtype)
        if self.linear:
            values = decode_srgb(values)
        if (self.offset, self.span) != (0, 1):
            values = (values - self.offset) / self.span
        return values.astype(np.float32, copy=False)

    def from_unit(self, working: np.ndarray) -> np.ndarray:
        """In the file's numbers, not yet rounded."""
        values: np.ndarray = working.astype(self._exact_type, copy=False)
        if (self.offset, self.span) != (0, 1):
            values = values * self.span + self.offset
        return (encode_srgb(values) if self.linear else values) * full_scale(self.dtype)


def white_of(pixels: np.ndarray, counts: bool = False) -> float | None:
    """The largest value, if it is a natural ceiling: 1, 255, or that of a 10 to 16 bit sensor, if it holds counts."""
    top = float(np.fmax.reduce(pixels, axis=None))
    if counts or pixels.dtype.kind in "iu":
        return top if top in _SENSOR_CEILINGS else None
    return top if pixels.dtype.kind == "f" and top in (1, 255) else None


def sum_pairs(x: Tensor) -> Tensor:
    """Sums over blocks of two along each axis of space."""
    for axis in range(2, x.dim()):
        if x.shape[axis] % 2:
            x = torch.cat([x, torch.zeros_like(x.narrow(axis, 0, 1))], axis)
        x = torch.add(*x.unflatten(axis, (-1, 2)).unbind(axis + 1))
    return x


def fill_holes(values: Tensor, weights: Tensor) -> Tensor:
    """Fills a batch (B, C, ...) where the weight is 0 with ever coarser averages of the rest."""
    if bool(weights.all()) or max(values.shape[2:]) == 1:
        return values
    total = sum_pairs(weights)
    coarse = fill_holes(sum_pairs(values * weights) / total.clamp(min=1e-6), total.sign())
    mode = ("linear", "bilinear", "trilinear")[values.dim() - 3]
    return torch.where(weights > 0, values, functional.interpolate(coarse, values.shape[2:], mode=mode))


class Photons(NamedTuple):
    """variance = `variance` + `gain` · (level − `low`), from the darkest level up."""

    gain: float
    low: float
    variance: float
    offset: float = -math.inf  # the level without any light
    grain: float = 1.0  # the number of samples that share their noise

    def _rescale(self, factor: float, shift: float) -> "Photons":
        gain, low, variance, offset, grain = self
        return Photons(gain * factor, low * factor + shift, variance * factor**2, offset * factor + shift, grain)

    def in_working_values(self, scale: Scale) -> "Photons":
        return self._rescale(1 / scale.unit, -scale.offset / scale.span)

    def in_file_numbers(self, scale: Scale) -> "Photons":
        return self._rescale(scale.unit, scale.offset * full_scale(scale.dtype))

    def sigma(self, level: Tensor) -> Tensor:
        return (self.variance + self.gain * (level - self.low).clamp(min=0)).sqrt()

    @staticmethod
    def predict_levels(values: Tensor, known: Tensor) -> Tensor:
        """The light at each place of a batch (B, C, ...), from its neighbours alone.

        A weight that knew the sample's own noise would favour the low draws, and lose about a photon in every pixel.
        """
        axes = values.dim() - 2
        values = fill_holes(values, known.sign())
        padded = functional.pad(values, [_PASSES] * 2 * axes, "replicate")
        around = functional.pad(binomial_filter(padded, _PASSES), [-_PASSES] * 2 * axes)
        own = (math.comb(2 * _PASSES, _PASSES) / 4**_PASSES) ** axes
        return (around - own * values) / (1 - own)

    def weights(self, values: Tensor, known: Tensor) -> Tensor:
        """The darkest level's σ over each sample's error. A sample's noise is that of its level, over `known`."""
        levels = self.predict_levels(values, known)
        of_model = _MODEL_ERROR * (levels - self.low).clamp(min=0)
        return known * self.variance**0.5 / self.sigma(levels).hypot(known * of_model)


class Variance(NamedTuple):
    """Of each sample, as a user or a file gives it."""

    values: np.ndarray  # like the pixels, with one channel or all. What is not positive and finite is unknown
    is_relative: bool = False  # it comes from weights, and so is known only up to a factor


class Noise(NamedTuple):
    sigma: float = 0.01  # in working values, at a weight of 1. The default serves where nothing can be read
    processed: bool = False  # not white: compressed, demosaiced or denoised, or mixed with the kernel's own error
    sensor: float | None = None  # the white part, if the rest can only be the kernel's error
    mismatch: float = 0.0  # of the model: from 0, where it was seen to hold, to 1
    photons: Photons | None = None  # if it grows with the light; σ is then that of the darkest level

    def precision(self, levels: Tensor, weights: Tensor) -> Tensor:
        """1 / σ for each sample of a batch (B, C, ...) with these expected values, or 0 where it is unknown."""
        return weights / (self.photons.sigma(levels) if self.photons else self.sigma)

    def at_least_its_mismatch(self) -> "Noise":
        """A doubtful model errs by more than a clean picture's noise."""
        least = _MISMATCH_ERROR * self.mismatch**2
        return self._replace(sigma=max(self.sigma, least), sensor=self.sensor and max(self.sensor, least))


@dataclass(frozen=True)
class Observation:
    """Of a signal, a picture or a volume. Only the parts that are looked at become working values."""

    pixels: np.ndarray  # the axes of space, then the channels
    scale: Scale
    weights: np.ndarray | None = None  # σ over each place's own error, from 0 (unknown) to 1; a mask may be boolean
    noise: Noise = field(default_factory=Noise)
    curve: ToneCurve = field(default_factory=ToneCurve)
    is_measured: bool = False  # by a microscope or a telescope: the values are light, and nothing may be invented
    photons: Photons | None = None  # its sensor, in the file's numbers, if the noise is Poisson
    saturation: float | None = None  # the file's number from which measured data are clipped, if that is not white
    header: Header = NO_HEADER
    has_variance: bool = False  # each sample's was given, and is in the weights

    @property
    def box(self) -> Box:
        return Box.of(self.pixels.shape[:-1])

    @property
    def axes(self) -> int:
        return self.pixels.ndim - 1

    @property
    def channels(self) -> int:
        return self.pixels.shape[-1]

    def part(self, box: Box) -> "Observation":
        return replace(
            self, pixels=self.pixels[box.slices], weights=None if self.weights is None else self.weights[box.slices]
        )

    def at_levels(self, offset: float, span: float) -> "Observation":
        return replace(self, scale=replace(self.scale, offset=offset, span=span))

    def with_noise(self, noise: Noise) -> "Observation":
        return replace(self, noise=noise)

    def counting(self, photons: Photons, factor: float = 1.0) -> "Observation":
        """With Poisson noise, given in the file's numbers. `factor` allows for the kernel's error."""
        photons = photons.in_working_values(self.scale)
        return self.with_noise(Noise(math.sqrt(photons.variance * photons.grain) * factor, photons=photons))

    def without(self, places: np.ndarray) -> "Observation":
        """With a weight of 0 where `places` is true."""
        if not places.any():
            return self
        return replace(self, weights=~places if self.weights is None else self.weights * ~places)

    def observed(self, box: Box) -> np.ndarray:
        """False where the weight is 0, and at NaN and infinite values."""
        seen = np.ones(box.shape, bool) if self.weights is None else self.weights[box.slices] > 0
        return seen & np.isfinite(self.pixels[box.slices]).all(-1) if self.pixels.dtype.kind == "f" else seen

    def clipped(self, box: Box) -> np.ndarray:
        """(C, ...): True at the white level. JPEG leaves clipped areas a few levels below it."""
        pixels, white = self.pixels[box.slices], self.scale.white
        level = self.saturation if self.saturation is not None or white is None else white - white // 85
        at_white = None if level is None else pixels >= (level if pixels.dtype.kind == "f" else int(level))
        if at_white is None or not at_white.any():
            return np.zeros((self.channels, *box.shape), bool)
        return np.ascontiguousarray(np.moveaxis(at_white, -1, 0))

    def crop(self, box: Box) -> tuple[Tensor, Tensor]:
        """Working values (C, ...), zero where nothing was observed, and their weights (1, ...)."""
        values = torch.from_numpy(self.scale.to_unit(np.moveaxis(self.pixels[box.slices], -1, 0)))
        seen = self.observed(box)
        weights = torch.from_numpy(seen if self.weights is None else seen * self.weights[box.slices])[None].float()
        return values if seen.all() else torch.where(weights > 0, values, 0), weights

    def crops(self, boxes: list[Box]) -> tuple[Tensor, Tensor]:
        """Boxes of one shape, as a batch."""
        values, weights = zip(*map(self.crop, boxes), strict=True)
        return torch.stack(values), torch.stack(weights)

    def read_filled(self) -> Tensor:
        """(C, ...): all its working values, with the holes filled."""
        return fill_holes(*self.crops([self.box]))[0]

    def to_pixels(self, box: Box, values: Tensor) -> np.ndarray:
        """Restored working values (C, ...) of this box, in the file's numbers. Unobserved places stay as they were.

        They have the `restored_type`.
        """
        before = self.pixels[box.slices]
        after = np.moveaxis(self.scale.from_unit(values.cpu().numpy()), 0, -1)
        if self.scale.white is not None and self.restored_type.kind != "f":
            np.minimum(after, self.scale.white, out=after)
        seen = self.observed(box)[..., None]
        pixels = round_to_type(after, self.restored_type)
        return pixels if seen.all() else np.where(seen, pixels, before)

    @property
    def restored_type(self) -> np.dtype:
        """Measured light is restored in floats, since a sharpened point may outgrow the file's type."""
        return np.result_type(self.pixels.dtype, np.float32) if self.is_measured else self.pixels.dtype
