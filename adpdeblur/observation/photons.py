"""Poisson noise: whether an input has it, and its camera's gain and offset.

They come from the photon transfer curve, which is the variance of the finest detail against the level.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.errors import InputError
from adpdeblur.formats.header import Header
from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Photons, Variance, full_scale, subsample
from adpdeblur.observation.windows import survey_windows
from adpdeblur.settings import Settings

# A fourth difference down and across passes only the corners of the spectrum, which any optics leave empty.
_TAPS = torch.tensor([1.0, -4, 6, -4, 1], dtype=torch.float64) / 70**0.5
_SIDE, _SAMPLES = 128, 300_000
_FEWEST = 24  # samples in a bin
_OVERLAP = 2.5  # neighbouring samples that together tell as much as one
_CURVE_ERROR = 0.05  # no camera follows a line more closely
_OUTLIER = 16.0  # of a square, over its variance: 4 σ
_COLOURED = 3.0  # times the variance at the highest frequencies, from which it may be a photograph's texture
_EMPTIED = 8.0  # the same, from which those frequencies hold little but rounding
_STEEPEST = 5.0  # the growth from the second stride to the third, of grain that spans 2 px
_COARSEST = 6.0  # samples in such a grain
_FEW_PLANES, _NEIGHBOURS, _DARKER = 6, 9, 0.3  # for `_without_crowding`: the side of a square, and a quantile
_CLEARLY = 8.0  # by how much a rising line must fit better than white noise
_LIKELY = 1.0  # the same, for a signal
_FEW_COUNTS = 10  # beside which a zero is a count too, and no dead channel
_GROWTH = {False: 0.7, True: 2.0}  # of the variance, by whether the picture is clipped at black
_TOLERANCE = 3.0  # by how much worse a header's number, or a plain line, may fit than the best and still be taken
_LEAKS = torch.logspace(-3, 2, 11).tolist()  # of the squared level, that sharp sources may add to the variance
_NOISY = 0.04  # samples of noise on a dark ground, for each pixel; there are at most 0.5
_BEST = 0.02  # a quantile of given variances, which smaller ones are raised to
_FAINTEST = 0.3  # photons, at which a place without any light is weighted
# Of the range, below which nine tenths lie: of cells on a slide, of lights, and of a colour or 8-bit sky.
_DIM_GROUND, _DARK_GROUND, _BLACK_SKY = 0.35, 0.08, 0.025


class Transfer(NamedTuple):
    photons: Photons  # in the file's numbers
    grows: bool  # the noise clearly does, with the light
    ground: float  # the share of the range below which nine tenths of the picture lies, if that ground is noisy


class _Bins(NamedTuple):
    """The curve, from the darkest level up."""

    levels: Tensor
    variances: Tensor
    errors: Tensor  # of the variance's logarithm


class _Line(NamedTuple):
    gain: float
    variance: float  # in the darkest bin
    misfit: float


def may_be_measured(settings: Settings) -> bool:
    """Whether the options leave the choice of the noise model open."""
    return settings.noise_model == "auto" and settings.noise is None and not settings.linear


def estimate_photons(
    picture: np.ndarray, mask: np.ndarray | None, header: Header, settings: Settings
) -> Photons | None:
    """The Poisson noise of a picture or a volume (..., C), in the file's numbers. None if its noise is white."""
    axes = picture.ndim - 1
    is_wanted = settings.noise_model == "photon" or settings.gain is not None or settings.offset is not None
    if is_wanted:
        _check_options(settings)
    elif not may_be_measured(settings):
        return None
    is_known = is_wanted or axes == 3 or bool(header.from_instrument)
    may_be_photograph = axes > 1 and not header.is_bare_tiff and (_has_8_bits(picture) or picture.shape[-1] > 1)
    if not is_known:
        is_open = header.from_instrument is None and not header.from_camera
        if not is_open or (may_be_photograph and not _is_dark(picture, mask)):
            return None

    if axes == 1 and not (picture < 0).any() and not (np.nan_to_num(picture) % 1).any():  # probably counts
        header = replace(header, gain=header.gain or 1.0, offset=header.offset or 0.0)
    transfer = fit_photon_transfer(picture, mask, settings.gain, settings.offset, header.gain, header.offset)
    if transfer is None and is_wanted:
        raise InputError("The picture is too small or too even to measure its photon noise: use --noise-model white.")
    if transfer is None:
        return None
    # A photograph's noise may grow with the light too, so a colour or 8-bit picture must be nearly all sky.
    is_dark = transfer.ground < (_DIM_GROUND if header.is_bare_tiff else _DARK_GROUND)
    is_evident = is_dark or (transfer.grows and not may_be_photograph)
    return transfer.photons if is_known or is_evident else None


def weigh_by_variance(picture: np.ndarray, mask: np.ndarray | None, variance: Variance) -> tuple[Photons, np.ndarray]:
    """The noise of the best samples of a picture (..., C), and a weight (...) for each: their σ over its own."""
    values = variance.values.mean(-1, dtype=np.float64)
    if picture.ndim == 2:
        values = _detach_from_counts(values, picture[:, 0].astype(float))
    is_known = np.isfinite(values) & (values > 0) & np.isfinite(picture).all(-1)
    is_known = is_known if mask is None else is_known & mask
    if not is_known.any():
        raise InputError("--variance is positive nowhere: give each sample's σ², in the squares of the file's numbers.")
    best, typical = np.quantile(values[is_known], [_BEST, 0.5])
    low, middle = np.quantile(picture[is_known], [_BEST, 0.5])
    weights = np.sqrt(best / np.where(is_known, values, np.inf)).clip(max=1).astype(np.float32)

    transfer = fit_photon_transfer(picture, is_known) if variance.is_relative and picture.ndim > 2 else None
    if not transfer:
        return Photons(0.0, float(low), float(best)), weights
    estimated = float(transfer.photons.sigma(torch.tensor(float(middle)))) ** 2
    return Photons(0.0, float(low), float(best * estimated / typical), grain=transfer.photons.grain), weights


def _detach_from_counts(variance: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """A signal's variance (N,). Errors of √counts become those of the level that the neighbours predict.

    As they are, they favour the low draws and lose a count in every sample. They also give no error to no count.
    """
    is_counted = np.isfinite(variance) & np.isfinite(signal) & (variance > 0) & (signal > 0)
    if is_counted.sum() < _FEWEST:
        return variance
    of_variance, of_signal = (np.diff(np.log(each[is_counted]), 2) for each in (variance, signal))
    if not np.median(np.abs(of_variance - of_signal)) < np.median(np.abs(of_variance)):
        return variance

    gain = np.interp(np.arange(len(signal)), np.flatnonzero(is_counted), variance[is_counted] / signal[is_counted])
    nearby = np.interp(np.arange(len(signal)), np.flatnonzero(is_counted), signal[is_counted])
    is_known = is_counted | ((signal == 0) & (nearby < _FEW_COUNTS * gain))
    values, known = (torch.from_numpy(each)[None, None].double() for each in (np.where(is_known, signal, 0), is_known))
    levels = Photons.predict_levels(values, known).numpy().ravel()
    return np.where(is_known, gain * np.maximum(levels, gain), variance)


def _check_options(settings: Settings) -> None:
    others = {
        "--noise-model white": settings.noise_model == "white",
        "--noise": settings.noise is not None,
        "--linear": settings.linear,
    }
    for flag, is_given in others.items():
        if is_given:
            raise InputError(f"{flag} does not go with photon noise, --gain or --offset: leave one of them out.")


def _is_dark(picture: np.ndarray, mask: np.ndarray | None) -> bool:
    sample = np.nan_to_num(subsample(picture, 20_000).mean(-1, dtype=float), posinf=0, neginf=0)
    if mask is not None:
        seen = subsample(mask.reshape(*picture.shape[:-1], 1), 20_000)[..., 0] > 0
        sample = sample[seen] if seen.any() else sample
    dark, most = np.quantile(sample, [0.05, 0.9])
    return bool(most - dark < _BLACK_SKY * (sample.max() - dark))


def _has_8_bits(picture: np.ndarray) -> bool:
    """Also if they are stored in a wider type."""
    if picture.itemsize == 1:
        return True
    levels = np.nan_to_num(subsample(picture, 2000).astype(float), posinf=0, neginf=0) / full_scale(picture.dtype)
    return bool(np.abs(levels).max() <= 1 and np.allclose(255 * levels, np.rint(255 * levels), 0, 1e-4))


def fit_photon_transfer(
    pixels: np.ndarray,
    mask: np.ndarray | None = None,
    gain: float | None = None,
    offset: float | None = None,
    stated_gain: float | None = None,
    stated_offset: float | None = None,
) -> Transfer | None:
    """For a picture or a volume (..., C). None if it is too small or too flat to tell.

    `gain` and `offset` are held fixed. A header's stated ones are taken if the curve agrees with them. Read noise
    cannot be told from the noise of a faint glow, so the estimated offset is where the variance would vanish:
    read² / gain below the true one.
    """
    if min(pixels.shape[-3:-1]) <= 2 * len(_TAPS):
        return None
    if pixels.ndim == 2:  # a signal is a picture of one row
        pixels, mask = pixels[None], None if mask is None else mask[None]
    planes = _sample_planes(pixels, mask)
    levels, squares = _sample_noise(planes, 1)
    if len(levels) < 4 * _FEWEST:
        return None
    finest, second, third = _bin_by_level(levels, squares), _bin_at_stride(planes, 2), _bin_at_stride(planes, 3)
    rounding = 1 / 12 if (planes.nan_to_num().frac() == 0).all() else 0
    bins = _without_crowding(_at_low_frequencies(finest, second, third), finest, planes, rounding)
    darkest = float(bins.levels[0])
    least = max((1e-6 * float(levels.max() - darkest)) ** 2, 1e-60)

    if offset is None and stated_offset is not None and _allows_offset(bins, least, stated_offset):
        offset = stated_offset
    line = _fit_with_sources(bins, least, gain, offset)
    if stated_gain and gain is None:  # a header may give the camera's setting, or the gain before stacking
        stated = _fit_with_sources(bins, least, stated_gain, offset)
        line = stated if stated.misfit < line.misfit + _TOLERANCE else line

    white = _fit_line(bins, least, 0.0, None)
    if planes.shape[1] == 1:  # a signal has few samples to prove it with, and its ground tells nothing of its noise
        grows, ground = line.gain > 0 and white.misfit - line.misfit > _LIKELY, 1.0
    else:
        # What is left of a compressed or denoised photograph's texture grows with the light too, but is far from white.
        colour = _colour_of_noise(finest, second)
        is_noise = bool(colour.min() < _COLOURED and colour.median() < 1.5 * _COLOURED)
        plain = _fit_line(bins, least, gain, offset)
        grows = is_noise and white.misfit - plain.misfit >= _CLEARLY and _grows(bins, planes, plain.gain)
        ground = _ground(finest, levels, planes)

    if offset is None:
        offset = _find_offset(line, darkest, levels)
    variance = max(line.variance, _FAINTEST * line.gain**2, rounding)
    # The more of its variance the noise hides from the finest stride, the wider is its grain.
    hidden = float(bins.variances[0] + rounding) / float(finest.variances[0] + rounding + least)
    grain = min(max(hidden, 1) ** 0.5, _COARSEST)
    return Transfer(Photons(line.gain, darkest, variance, offset, grain), grows, ground)


def _sample_planes(pixels: np.ndarray, mask: np.ndarray | None) -> Tensor:
    """Windows (N, h, w) from all over the picture or the volume. NaN marks what is unknown or clipped."""
    whole = Box.of(pixels.shape[:-1])
    shape = (1,) * (pixels.ndim - 3) + ((_SIDE, _SIDE) if whole.shape[-2] > 1 else (1, _SIDE**2))
    boxes = [whole] if whole.size <= _SAMPLES else survey_windows(pixels, shape, _SAMPLES // _SIDE**2)
    values = np.stack([pixels[box.slices] for box in boxes]).astype(np.float64)
    if mask is not None:
        values[np.stack([mask[box.slices] for box in boxes]) == 0] = np.nan
    values[~np.isfinite(values)] = np.nan
    values[values == np.fmax.reduce(values, axis=None)] = np.nan
    return torch.from_numpy(np.moveaxis(values, -1, 1)).flatten(0, -3)


def _correlate(planes: Tensor, taps: Tensor, stride: int) -> Tensor:
    """Down and across, with taps that lie `stride` pixels apart, where all of them are inside."""
    for axis in (-1, -2) if planes.shape[-2] > 1 else (-1,):
        length = planes.shape[axis] - stride * (len(taps) - 1)
        total = torch.zeros_like(planes.narrow(axis, 0, length))
        for at, tap in enumerate(taps.tolist()):
            total.add_(planes.narrow(axis, stride * at, length), alpha=tap)
        planes = total
    return planes


def _sample_noise(planes: Tensor, stride: int) -> tuple[Tensor, Tensor]:
    """Levels and squared noise. Both weigh their pixels alike, so E[square | level] = gain · level at any count."""
    levels, squares = _correlate(planes, _TAPS.square(), stride), _correlate(planes, _TAPS, stride).square()
    levels, squares = levels[..., ::2], squares[..., ::2]  # neighbours tell much the same
    usable = squares > 1e-20 * levels.square()  # a fill or a margin has no noise
    return levels[usable], squares[usable]


def _robust_mean(squares: Tensor) -> float:
    """Without hot pixels and sharp detail. At a few photons the median would be too low."""
    variance = squares.quantile(0.75) / 1.32
    for _ in range(3):
        variance = squares[squares <= _OUTLIER * variance].mean()
    return float(variance)


def _bin_by_level(levels: Tensor, squares: Tensor) -> _Bins:
    """Of equal counts, and then ever smaller ones towards the bright end, which tells most about the gain."""
    levels, order = levels.sort()
    sizes, left = [], len(levels)
    while left:
        size = max(min(len(levels) // 10, left // 3), _FEWEST)
        sizes.append(size if left >= size + _FEWEST else left)
        left -= sizes[-1]
    medians = torch.stack([part.median() for part in levels.split(sizes)])
    variances = medians.new_tensor([_robust_mean(part) for part in squares[order].split(sizes)])
    return _Bins(medians, variances, (2 * _OVERLAP / medians.new_tensor(sizes) + _CURVE_ERROR**2).sqrt())


def _bin_at_stride(planes: Tensor, stride: int) -> _Bins | None:
    """The curve at lower frequencies. None if there are too few samples for it."""
    if any(1 < side <= 4 * stride for side in planes.shape[1:]):
        return None
    levels, squares = _sample_noise(planes, stride)
    return _bin_by_level(levels, squares) if len(levels) >= 100 * _FEWEST else None


def _colour_of_noise(bins: _Bins, wider: _Bins | None) -> Tensor:
    """The variance at lower frequencies over that at higher ones, in the darker bins. White noise gives 1."""
    return wider.variances[:6] / bins.variances[:6] if wider else bins.levels.new_ones(1)


def _at_low_frequencies(first: _Bins, second: _Bins | None, third: _Bins | None) -> _Bins:
    """The curve of the noise that a blur passes, from those at three strides.

    Registration, drizzling, demosaicing and a plate's grain correlate the noise of neighbours, which thins the highest
    frequencies. The variance at the low ones is what a restoration must not take for light.
    """
    hidden = float(_colour_of_noise(first, second).min())
    if second is None or hidden < 1 + 5 * _CURVE_ERROR:
        return first
    further = float(_colour_of_noise(second, third).min().clamp(1, _STEEPEST))
    bins, factor = (first, hidden * further) if hidden < _EMPTIED else (second, further)
    return bins._replace(variances=factor * bins.variances)


def _without_crowding(bins: _Bins, finest: _Bins, planes: Tensor, rounding: float) -> _Bins:
    """Faint, crowded sources pass for correlated noise. But they only add light, and noise goes both ways.

    So in the darker places, the noise is no more than the spread of the samples that lie below their neighbours.
    """
    if bins is finest or planes.shape[1] == 1:
        return bins
    some = planes[:: len(planes) // _FEW_PLANES + 1, None, : 2 * _SIDE, : 2 * _SIDE]
    around = functional.unfold(some, _NEIGHBOURS, stride=2).mT.flatten(0, 1)
    around = around[around.isfinite().all(1)]
    if len(around) < 10 * _FEWEST:
        return bins
    levels = around.mean(1)
    around = around[levels <= levels.quantile(_DARKER)]
    offsets = around[:, _NEIGHBOURS**2 // 2] - around.quantile(_DARKER, 1)
    lowest, low = offsets.quantile(offsets.new_tensor([0.03, 0.3]))
    spread = (low - lowest) / 1.356  # so many σ lie between those quantiles
    most = max(float(spread) ** 2 + 3 * rounding, float(finest.variances[0]))
    return bins._replace(variances=bins.variances * min(most / float(bins.variances[0]), 1))


def _fit_line(bins: _Bins, least: float, gain: float | None, offset: float | None, leak: float = 0.0) -> _Line:
    """variance = dark + gain · rise + leak · rise², for the rise above the darkest level, by a search over a grid.

    The misfit is Cauchy's, in logarithms: detail in the brightest bins must not tilt the line.
    """
    rise = bins.levels - bins.levels[0]
    darks = (bins.variances[0] + least) * torch.logspace(-1, 0.6, 65, dtype=rise.dtype)[:, None]
    if gain is None:
        steepest = 4 * (bins.variances / rise)[len(rise) // 2 :].nan_to_num(0, 0).max()
        gains = torch.cat([rise.new_zeros(1), steepest * torch.logspace(-4, 0, 241, dtype=rise.dtype)])
    else:
        gains = rise.new_tensor([gain])
    lines = darks[..., None] + (gains[:, None] + leak * rise) * rise
    misfits = (((bins.variances + least) / lines).log() / (2 * bins.errors)).square().log1p().sum(-1)
    if offset is not None and gain is None:  # the read noise cannot be negative
        misfits[gains * (bins.levels[0] - offset) > 1.1 * darks] = math.inf
    row, column = divmod(int(misfits.argmin()), len(gains))
    return _Line(float(gains[column]), float(darks[row]), float(misfits.min()))


def _fit_with_sources(bins: _Bins, least: float, gain: float | None, offset: float | None) -> _Line:
    """The part of the curve that is noise.

    Sources that are hardly wider than a pixel, such as crowded stars, reach the corners of the spectrum too. Their
    variance grows with the square of the level, and that of photons only with the level.
    """
    plain = _fit_line(bins, least, gain, offset)
    curved = min((_fit_line(bins, least, gain, offset, leak) for leak in _LEAKS), key=lambda line: line.misfit)
    return curved if curved.misfit + _TOLERANCE < plain.misfit else plain


def _allows_offset(bins: _Bins, least: float, offset: float) -> bool:
    """A header's offset may have been subtracted since, or be on another scale."""
    if offset > bins.levels[0] + bins.variances[0].sqrt():
        return False
    return _fit_line(bins, least, None, offset).misfit < _fit_line(bins, least, None, None).misfit + _TOLERANCE


def _find_offset(line: _Line, darkest: float, levels: Tensor) -> float:
    """Where the variance would vanish. Small dark details hardly show in the bins, but no light is less than none."""
    if not line.gain:
        return -math.inf
    deepest = float(levels.kthvalue(1 + len(levels) // 10_000).values)
    sigma = max(line.variance - line.gain * (darkest - deepest), 0) ** 0.5
    return min(darkest - line.variance / line.gain, deepest + 2 * sigma)


def _grows(bins: _Bins, planes: Tensor, gain: float) -> bool:
    """Whether the variance rises by a good share of itself. Clipping at black thins the noise there too."""
    black = planes.nan_to_num(torch.inf).min()
    is_clipped = bool((planes == black).sum() > 0.01 * planes.numel())
    is_clear = (bins.levels - black > 2 * bins.variances.sqrt()) | (not is_clipped)
    variances, levels = bins.variances[is_clear], bins.levels[is_clear]
    if len(variances) < 4:
        return False
    growth = min(gain * (levels[-1] - levels[0]), variances[-3:].median() - variances[0])
    return bool(growth > _GROWTH[is_clipped] * variances[0])


def _ground(bins: _Bins, levels: Tensor, planes: Tensor) -> float:
    """See `Transfer.ground`. It is 1 for a ground with no noise, such as a drawing's black, which has no samples."""
    dark, high = float(bins.levels[0]), float(levels.kthvalue(int(0.9 * len(levels))).values)
    # Of blocks of 2×2, so without hot pixels.
    brightest = float(planes.nan_to_num(-torch.inf).unfold(1, 2, 1).unfold(2, 2, 1).amin((3, 4)).max())
    is_noisy = (levels < dark + _DARK_GROUND * (brightest - dark)).sum() > _NOISY * planes.numel()
    return (high - dark) / (brightest - dark) if is_noisy and brightest > dark else 1.0
