"""Whether an input is photon-limited, with Poisson noise, and its camera's numbers if so."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adpdeblur.errors import InputError
from adpdeblur.formats.header import Header
from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Photons, full_scale, subsample
from adpdeblur.observation.windows import spread_windows
from adpdeblur.settings import Settings

# --- A camera's gain and offset, from how the noise of one picture grows with its light.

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
_CLEARLY = 8.0  # by how much a rising line must fit better than white noise
_GROWTH = {False: 0.7, True: 2.0}  # of the variance, by whether the picture is clipped at black
_TOLD = 3.0  # by how much worse a header's number may fit than the best, and still be taken
_FAINTEST = 0.3  # photons, at which a place without any light is weighted


class Transfer(NamedTuple):
    photons: Photons  # in the file's numbers
    grows: bool  # the noise clearly does, with the light
    ground: float  # the share of the range below which nine tenths of the picture lies, if that ground is noisy


class _Bins(NamedTuple):
    levels: Tensor
    variances: Tensor
    errors: Tensor  # of the variance's logarithm


class _Line(NamedTuple):
    gain: float
    variance: float  # in the darkest bin
    misfit: float


def _filtered(planes: Tensor, taps: Tensor, stride: int = 1) -> Tensor:
    for axis in (-1, -2):
        length = planes.shape[axis] - stride * (len(taps) - 1)
        total = torch.zeros_like(planes.narrow(axis, 0, length))
        for at, tap in enumerate(taps.tolist()):
            total.add_(planes.narrow(axis, stride * at, length), alpha=tap)
        planes = total
    return planes


def _planes(pixels: np.ndarray, mask: np.ndarray | None) -> Tensor:
    """Windows (N, h, w) from all over the picture or the volume. NaN marks what is unknown or clipped."""
    whole = Box.of(pixels.shape[:-1])
    shape = (1,) * (pixels.ndim - 3) + (_SIDE, _SIDE)
    boxes = [whole] if whole.size <= _SAMPLES else spread_windows(whole, shape, _SAMPLES // _SIDE**2)
    values = np.stack([pixels[box.slices] for box in boxes]).astype(np.float64)
    if mask is not None:
        values[np.stack([mask[box.slices] for box in boxes]) == 0] = np.nan
    values[~np.isfinite(values)] = np.nan
    values[values == np.fmax.reduce(values, axis=None)] = np.nan
    return torch.from_numpy(np.moveaxis(values, -1, 1)).flatten(0, -3)


def _samples(planes: Tensor, stride: int) -> tuple[Tensor, Tensor]:
    """Levels and squared noise. Both weigh their pixels alike, so E[square | level] = gain · level at any count."""
    levels, squares = _filtered(planes, _TAPS.square(), stride), _filtered(planes, _TAPS, stride).square()
    levels, squares = levels[..., ::2], squares[..., ::2]  # neighbours tell much the same
    usable = squares > 1e-20 * levels.square()  # a fill or a margin has no noise
    return levels[usable], squares[usable]


def _variance(squares: Tensor) -> float:
    """Their mean, without hot pixels and sharp detail. At a few photons the median would be too low."""
    variance = squares.quantile(0.75) / 1.32
    for _ in range(3):
        variance = squares[squares <= _OUTLIER * variance].mean()
    return float(variance)


def _binned(levels: Tensor, squares: Tensor) -> _Bins:
    """Of equal counts, and then ever smaller ones towards the bright end, which tells most about the gain."""
    levels, order = levels.sort()
    squares, sizes, left = squares[order], [], len(levels)
    while left:
        size = max(min(len(levels) // 10, left // 3), _FEWEST)
        sizes.append(size if left >= size + _FEWEST else left)
        left -= sizes[-1]
    means = torch.stack([part.median() for part in levels.split(sizes)])
    variances = means.new_tensor([_variance(part) for part in squares.split(sizes)])
    return _Bins(means, variances, (2 * _OVERLAP / means.new_tensor(sizes) + _CURVE_ERROR**2).sqrt())


def _colour_of_noise(bins: _Bins, wider: _Bins | None) -> Tensor:
    """The variance at lower frequencies over that at higher ones, in the darker bins. White noise gives 1."""
    return wider.variances[:6] / bins.variances[:6] if wider else bins.levels.new_ones(1)


def _at_low_frequencies(by_stride: list[_Bins | None]) -> _Bins:
    """Registration, drizzling, demosaicing and a plate's grain correlate the noise of neighbours, which thins the
    highest frequencies. The blur passes the low ones, so their variance is what a restoration must not take for light.
    """
    first, second, third = by_stride
    assert first is not None
    if second is None or (hidden := float(_colour_of_noise(first, second).min())) < 1 + 5 * _CURVE_ERROR:
        return first
    further = float(_colour_of_noise(second, third).min().clamp(1, _STEEPEST))
    bins, factor = (first, hidden * further) if hidden < _EMPTIED else (second, further)
    return bins._replace(variances=factor * bins.variances)


def _ground(bins: _Bins, levels: Tensor, planes: Tensor) -> float:
    dark, high = bins.levels[0], levels.kthvalue(int(0.9 * len(levels))).values
    lights = planes.nan_to_num(-torch.inf).unfold(1, 2, 1).unfold(2, 2, 1).amin((3, 4))  # without hot pixels
    is_noisy = levels.numel() > planes.numel() / 8  # a drawing's black has no samples
    return float((high - dark) / (lights.max() - dark)) if is_noisy and lights.max() > dark else 1.0


def _grows(bins: _Bins, planes: Tensor, gain: float, better_by: float) -> bool:
    black = planes.nan_to_num(torch.inf).min()
    is_clipped = bool((planes == black).sum() > 0.01 * planes.numel())
    # Clipping at black thins the noise there too.
    clear = (bins.levels - black > 2 * bins.variances.sqrt()) | (not is_clipped)
    variances, rise = bins.variances[clear], bins.levels[clear]
    if better_by < _CLEARLY or len(variances) < 4:
        return False
    growth = min(gain * (rise[-1] - rise[0]), variances[-3:].median() - variances[0])
    return bool(growth > _GROWTH[is_clipped] * variances[0])


def _line(bins: _Bins, least: float, gain: float | None, offset: float | None) -> _Line:
    """The misfit is Cauchy's, in logarithms: detail that leaks into the brightest bins must not tilt the line."""
    rise = bins.levels - bins.levels[0]
    darks = (bins.variances[0] + least) * torch.logspace(-1, 0.6, 65, dtype=rise.dtype)[:, None]
    steepest = 4 * (bins.variances / rise)[len(rise) // 2 :].nan_to_num(0, 0).max()
    gains = torch.cat([rise.new_zeros(1), steepest * torch.logspace(-4, 0, 241, dtype=rise.dtype)])
    gains = gains if gain is None else rise.new_tensor([gain])
    lines = darks[..., None] + gains[:, None] * rise
    misfits = (((bins.variances + least) / lines).log() / (2 * bins.errors)).square().log1p().sum(-1)
    if offset is not None and gain is None:  # the read noise cannot be negative
        misfits[gains * (bins.levels[0] - offset) > 1.1 * darks] = math.inf
    row, column = divmod(int(misfits.argmin()), len(gains))
    return _Line(float(gains[column]), float(darks[row]), float(misfits.min()))


def _allows(bins: _Bins, least: float, offset: float) -> bool:
    """A header's offset may have been subtracted since, or be on another scale."""
    if offset > bins.levels[0] + bins.variances[0].sqrt():
        return False
    return _line(bins, least, None, offset).misfit < _line(bins, least, None, None).misfit + _TOLD


def fit_photon_transfer(
    pixels: np.ndarray,
    mask: np.ndarray | None = None,
    gain: float | None = None,
    offset: float | None = None,
    stated_gain: float | None = None,
    stated_offset: float | None = None,
) -> Transfer | None:
    """For a picture or a volume with its channels last. None if it is too small or too flat to tell.

    Read noise cannot be told from the noise of a faint glow, so the estimated offset is where the variance would
    vanish: read² / gain below the true one.
    """
    if min(pixels.shape[-3:-1]) <= 2 * len(_TAPS):
        return None
    planes = _planes(pixels, mask)
    levels, squares = _samples(planes, 1)
    if len(levels) < 4 * _FEWEST:
        return None
    finest, others = (
        _binned(levels, squares),
        (_samples(planes, stride) for stride in (2, 3) if min(planes.shape[1:]) > 4 * stride),
    )
    wider = [*(_binned(*each) if len(each[0]) >= 100 * _FEWEST else None for each in others), None, None][:2]
    bins, colour = _at_low_frequencies([finest, *wider]), _colour_of_noise(finest, wider[0])
    reach = float(levels.max() - bins.levels[0])
    least = max((1e-6 * reach) ** 2, 1e-60)
    if offset is None and stated_offset is not None and _allows(bins, least, stated_offset):
        offset = stated_offset
    line = _line(bins, least, gain, offset)
    if stated_gain and gain is None:  # a header may give the camera's setting, or the gain before stacking
        stated = _line(bins, least, stated_gain, offset)
        line = stated if stated.misfit < line.misfit + _TOLD else line
    gain, variance, gained = line.gain, line.variance, _line(bins, least, 0.0, offset).misfit - line.misfit
    darkest = float(bins.levels[0])
    if offset is None:
        # Small dark details hardly show in the bins, but no light is less than none.
        deepest = float(levels.kthvalue(1 + len(levels) // 10_000).values)
        deepest += 2 * max(variance - gain * (darkest - deepest), 0) ** 0.5
        offset = min(darkest - variance / gain, deepest) if gain else -math.inf
    # What is left of a compressed or denoised photograph's texture grows with the light too, but is far from white.
    is_noise = bool(colour.min() < _COLOURED and colour.median() < 1.5 * _COLOURED)
    variance = max(variance, _FAINTEST * gain**2, bool((planes.nan_to_num().frac() == 0).all()) / 12)  # of rounding
    grows = is_noise and _grows(bins, planes, gain, gained)
    return Transfer(Photons(gain, darkest, variance, offset), grows, _ground(finest, levels, planes))


# --- Whether an input is photon-limited, with Poisson noise, and its camera's numbers if so.

# Of the range, below which nine tenths lie: of a picture of lights, and of a colour or 8-bit one that shows the sky.
_DARK_GROUND, _BLACK_SKY = 0.08, 0.025


def may_be_measured(settings: Settings) -> bool:
    """Whether the options leave the choice of the noise model open."""
    is_open = settings.noise_model == "auto" and settings.noise is None
    return is_open and not settings.linear and settings.regulariser in (None, "emission")


def estimate_photons(
    picture: np.ndarray, mask: np.ndarray | None, header: Header, settings: Settings
) -> Photons | None:
    """The Poisson noise of a picture or a volume (..., C), in the file's numbers. None if its noise is white."""
    axes = picture.ndim - 1
    is_wanted = settings.noise_model == "photon" or settings.gain is not None or settings.offset is not None
    if is_wanted:
        _check(settings, axes)
    elif axes == 1 or not may_be_measured(settings):
        return None
    is_known = is_wanted or axes == 3 or bool(header.from_instrument)
    may_be_photograph = _has_8_bits(picture) or picture.shape[-1] > 1
    if not is_known:
        is_open = header.from_instrument is None and not header.from_camera
        if not is_open or (may_be_photograph and not _is_dark(picture, mask)):
            return None
    transfer = fit_photon_transfer(picture, mask, settings.gain, settings.offset, header.gain, header.offset)
    if transfer is None and is_wanted:
        raise InputError("The picture is too small or too even to measure its photon noise: use --noise-model white.")
    if transfer is None or is_known:
        return transfer and transfer.photons
    # A photograph's noise may grow with the light too, so a colour or 8-bit picture must be nearly all sky.
    is_evident = transfer.ground < _DARK_GROUND or (transfer.grows and not may_be_photograph)
    return transfer.photons if is_evident else None


def _is_dark(picture: np.ndarray, mask: np.ndarray | None) -> bool:
    sample = np.nan_to_num(subsample(picture, 20_000).mean(-1, dtype=float), posinf=0, neginf=0)
    if mask is not None and (seen := subsample(mask.reshape(*picture.shape[:-1], 1), 20_000)[..., 0] > 0).any():
        sample = sample[seen]
    dark, most = np.quantile(sample, [0.05, 0.9])
    return bool(most - dark < _BLACK_SKY * (sample.max() - dark))


def _has_8_bits(picture: np.ndarray) -> bool:
    """Also if they are stored in a wider type."""
    if picture.itemsize == 1:
        return True
    levels = np.nan_to_num(subsample(picture, 2000).astype(float), posinf=0, neginf=0) / full_scale(picture.dtype)
    return bool(np.abs(levels).max() <= 1 and np.allclose(255 * levels, np.rint(255 * levels), 0, 1e-4))


def _check(settings: Settings, axes: int) -> None:
    if axes == 1:
        raise InputError("Photon noise is measured in pictures and stacks: use --noise-model white for a signal.")
    others = {"--noise-model white": settings.noise_model == "white", "--noise": settings.noise is not None}
    for flag, given in (others | {"--linear": settings.linear}).items():
        if given:
            raise InputError(f"{flag} does not go with photon noise, --gain or --offset: leave one of them out.")
