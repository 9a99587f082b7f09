"""The blur of microscopes and telescopes. It is that of optics, and any stars or beads in view show it."""

import math
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.blind.candidates import Candidate, Description, Estimate, KernelError, uniform
from adpdeblur.kernels import load_kernel
from adpdeblur.kernels.fields import KernelField
from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation, Photons, fill_holes
from adpdeblur.observation.photons import fit_photon_transfer
from adpdeblur.operators.blur import Blur, Uniform
from adpdeblur.operators.filters import binomial_filter, dilate, erode
from adpdeblur.operators.fourier import along, outer
from adpdeblur.operators.varying import blur_of

# --- The PSF, measured from the stars or beads in a picture or a volume.

_MOST_SAMPLES, _MOST_PEAKS = 16_000_000, 150
_OCTAVE_PEAKS = 30  # of each factor of two in height that the brightest leave out
_AROUND = 24  # pixels within which a peak's background and its half height are sought
_STANDS_OUT = 8.0  # σ of a pixel
_NARROWEST = 1.3  # FWHM in pixels; below it lie hot pixels and cosmic rays
_ALIKE = 0.15  # by how much the logarithms of two points' widths may differ
_REACH = 3.2  # of the kernel, in FWHM
_FEWEST_BURNT, _CROWDED = 5, 0.85  # stars, and the least height among them as a share of the largest
_LOBE = 0.1  # of a point's height
_MISFIT = 0.15  # of a point's core, beyond its noise, from which it is something else


class Points(NamedTuple):
    kernel: np.ndarray  # with odd sides and a sum of 1
    used: int
    fwhm: list[float]  # along each axis
    middle: np.ndarray  # the mean place of the points
    places: list[tuple[int, ...]]
    alike: float  # their share of all the peaks
    height: float  # of the brightest


class _Peak(NamedTuple):
    place: tuple[int, ...]
    height: float
    sigma: float  # of the background around it
    widths: np.ndarray


def _middle(pixels: np.ndarray) -> Box:
    shape = pixels.shape[:-1]
    side = int((_MOST_SAMPLES / math.prod(shape[:-2])) ** 0.5)
    sides = [*shape[:-2], *(min(length, side) for length in shape[-2:])]
    return Box.of(sides, [(length - kept) // 2 for length, kept in zip(shape, sides, strict=True)])


def _half_width(line: np.ndarray) -> float:
    """Where a line that starts at 1 falls to ½; NaN if it never does, or meets an unknown pixel."""
    if not (below := np.flatnonzero(~(line > 0.5))).size or (at := int(below[0])) == 0:
        return math.nan
    return float(at - (0.5 - line[at]) / (line[at - 1] - line[at]))


def _peak(light: Tensor, place: tuple[int, ...], photons: Photons) -> _Peak:
    box = Box.of([1] * len(place), place).grow(_AROUND).within(Box.of(light.shape))
    ground = light[box.slices].nanmedian()
    height, widths = light[place] - ground, []
    for axis, at in enumerate(place):
        line = ((light.movedim(axis, -1)[place[:axis] + place[axis + 1 :]] - ground) / height).numpy()
        widths.append(_half_width(line[at:][:_AROUND]) + _half_width(line[at::-1][:_AROUND]))
    return _Peak(place, float(height), float(photons.sigma(ground)), np.array(widths))


def _is_lobe(peak: _Peak, of: _Peak) -> bool:
    """Rings and spikes have maxima of their own."""
    return peak.height < _LOBE * of.height and bool(
        (np.abs(np.subtract(peak.place, of.place)) < _REACH * of.widths).all()
    )


def _peaks(light: Tensor, photons: Photons) -> list[_Peak]:
    """The most prominent local maxima that fall to half their height on every side."""
    axes = light.dim()
    smooth = binomial_filter(fill_holes(light.nan_to_num()[None, None], light.isfinite().float()[None, None]))[0, 0]
    lowest, ground = smooth.min(), erode(smooth, [6] * axes)
    prominence = (smooth - ground) * (smooth - lowest >= dilate(smooth - lowest, [2] * axes))
    prominence *= prominence > _STANDS_OUT / 2 * photons.sigma(ground)
    places = prominence.nonzero()
    heights, order = prominence[*places.T].sort(descending=True)
    # The brightest may all be burnt out, so fainter ones are looked at too.
    octaves = (heights[:1] / heights).log2().long()
    ranks = torch.arange(len(order))
    places = places[order[(ranks < _MOST_PEAKS // 2) | (ranks - torch.searchsorted(octaves, octaves) < _OCTAVE_PEAKS)]]
    peaks = [_peak(light, tuple(place), photons) for place in places.tolist()]
    clear = [peak for peak in peaks if peak.height > _STANDS_OUT * peak.sigma and peak.widths.min() > _NARROWEST]
    return [peak for peak in clear if not any(_is_lobe(peak, other) for other in clear)]


def _narrowest_alike(peaks: list[_Peak], fewest: int) -> list[_Peak]:
    """Nothing in a picture is narrower than a point, and all points look alike."""
    if len(peaks) < fewest:
        return []
    widths = np.log([peak.widths for peak in peaks])
    alike = np.abs(widths[:, None] - widths).max(2) < _ALIKE
    counts, sizes = alike.sum(1), widths.mean(1)
    narrower = (sizes < sizes[:, None] - _ALIKE).sum(1)
    best = int((counts - 3 * narrower).argmax())
    if counts[best] < max(fewest, 3 * narrower[best]):
        return []
    return [peak for peak, is_alike in zip(peaks, alike[best], strict=True) if is_alike]


def _shifted(values: Tensor, shifts: list[float]) -> Tensor:
    for axis, shift in enumerate(shifts, -len(shifts)):
        phase = torch.exp(2j * math.pi * shift * torch.fft.fftfreq(values.shape[axis]))
        values = torch.fft.ifft(torch.fft.fft(values, dim=axis) * along(phase, axis), dim=axis).real
    return values


def _cut_out(light: Tensor, peak: _Peak, core: Tensor, rim: Tensor, widths: np.ndarray) -> Tensor:
    """Without its background, centred between the pixels, and NaN where it is unknown."""
    wanted = Box.of(core.shape, [at - side // 2 for at, side in zip(peak.place, core.shape, strict=True)])
    box, values = wanted.within(Box.of(light.shape)), torch.full(core.shape, torch.nan)
    values[box.inside(wanted)] = light[box.slices]
    around = values[rim]
    around = around[(around - around.nanmedian()).abs() < 4 * peak.sigma]  # the median of few counts is too coarse
    known, values = values.isfinite(), (values - around.mean()).nan_to_num()
    offsets = [along(torch.arange(side) - side // 2, axis) for axis, side in enumerate(core.shape, -core.dim())]
    centred, shifts = values, np.zeros(core.dim())
    for _ in range(5):  # a window as wide as the point shows half of its offset
        moves = [2 * float((centred * core * offset).sum() / (centred * core).sum()) for offset in offsets]
        shifts = (shifts + np.nan_to_num(moves)).clip(-widths, widths)
        centred = _shifted(values, shifts.tolist())
    return torch.where(known, centred, torch.nan)


def _combined(cuts: Tensor, sigmas: Tensor, core: Tensor, photons: Photons, fewest: int) -> tuple[Tensor, int] | None:
    """The weighted mean of the points that agree with the median, without their neighbours, and their number."""
    space = tuple(range(1, cuts.dim()))
    fluxes = (cuts * core).nansum(space, keepdim=True)
    shapes = cuts / fluxes
    variances = (sigmas.view_as(fluxes).square() + photons.gain * cuts.clamp(min=0)) / fluxes.square()
    typical = shapes.nanmedian(0).values.nan_to_num()
    excess = (core * ((shapes - typical).square() - variances)).nansum(space) / (core * typical.square()).sum()
    agree = (excess < _MISFIT**2) & (fluxes.flatten() > 0)
    if agree.sum() < max(fewest, len(cuts) / 2):
        return None
    shapes, variances, faintness = shapes[agree], variances[agree], (sigmas.view_as(fluxes) / fluxes)[agree]
    noise = variances.nanmedian(0).values
    believed = (shapes - typical).square() < 16 * (variances + noise / len(shapes)) + (0.3 * typical).square()
    # The error of a point's own shape keeps the brightest from deciding alone.
    weights = (believed / (faintness.square() + (0.05 * typical) ** 2)).nan_to_num()
    mean = (weights * shapes.nan_to_num()).sum(0) / weights.sum(0).clamp(min=1e-30)
    clarity = (believed / faintness.square()).sum(0).sqrt()
    # Where the wings sink into the noise, their average over the neighbours stands in.
    padded = functional.pad(mean, [3] * 2 * mean.dim())[None, None]
    smooth = binomial_filter(padded, 3)[0, 0][(slice(3, -3),) * mean.dim()]
    return smooth.lerp(mean, (smooth.clamp(min=0) * clarity / 10).clamp(max=1)), len(shapes)


def _light(pixels: np.ndarray, mask: np.ndarray | None, saturation: float | None) -> tuple[Box, Tensor]:
    """Of the middle part, with NaN where it is unknown or clipped."""
    box = _middle(pixels)
    light = torch.from_numpy(pixels[box.slices].mean(-1, dtype=np.float32))
    light[~light.isfinite()] = torch.nan
    if mask is not None:
        light[torch.from_numpy(mask[box.slices] == 0)] = torch.nan
    if saturation is not None:
        light[torch.from_numpy((pixels[box.slices] >= saturation).any(-1))] = torch.nan
    return box, light


def find_soft_saturation(
    pixels: np.ndarray, mask: np.ndarray | None, photons: Photons, known: float | None
) -> float | None:
    """The level from which stars grow wider rather than higher, as they do on a plate or near a soft full well."""
    light = _light(pixels, mask, known)[1]
    peaks = sorted(_peaks(light, photons), key=lambda peak: -peak.height)
    if len(alike := _narrowest_alike(peaks, _FEWEST_BURNT)) < _FEWEST_BURNT:
        return None
    usual = np.log([peak.widths for peak in alike]).mean()
    is_wide = np.array([np.log(peak.widths).min() > usual + 2 * _ALIKE for peak in peaks])
    count = int((np.cumsum(np.where(is_wide, 1, -3))).argmax()) + 1
    # Galaxies are wide too, but their heights do not crowd under a ceiling.
    if is_wide[:count].sum() < _FEWEST_BURNT or peaks[_FEWEST_BURNT - 1].height < _CROWDED * peaks[0].height:
        return None
    return float(light[peaks[count - 1].place])


def measure_fwhm(pixels: np.ndarray, places: list[tuple[int, ...]]) -> float:
    """The median FWHM of the points that lie at these places, or beside them."""
    widths = []
    for place in places:
        box = Box.of([1] * len(place), place).grow(_AROUND).within(Box.of(pixels.shape[:-1]))
        light, near = (
            torch.from_numpy(pixels[box.slices].mean(-1, dtype=np.float32)),
            Box.of([1] * len(place), place).grow(1).within(box),
        )
        top = np.unravel_index(int(light[near.inside(box)].nan_to_num().argmax()), near.shape)
        widths += _peak(light, tuple((np.add(top, near.start) - box.start).tolist()), Photons(0, 0, 1)).widths.tolist()
    return float(np.median(known)) if (known := [each for each in widths if math.isfinite(each)]) else math.nan


def measure_psf(
    pixels: np.ndarray, mask: np.ndarray | None, photons: Photons, fewest: int = 3, saturation: float | None = None
) -> Points | None:
    """For pixels with their channels last, and photons in the same numbers. None if there are too few clear points."""
    box, light = _light(pixels, mask, saturation)
    peaks = _narrowest_alike(everyone := _peaks(light, photons), fewest)
    if not peaks:
        return None
    widths = np.median([peak.widths for peak in peaks], axis=0)
    reaches = [min(math.ceil(_REACH * width), (side - 1) // 2) for width, side in zip(widths, light.shape, strict=True)]
    if len(reaches) == 3:  # out of focus, light spreads as far sideways as the stack is deep
        reaches[1:] = [
            min(max(reach, reaches[0]), (side - 1) // 2)
            for reach, side in zip(reaches[1:], light.shape[1:], strict=True)
        ]
    lines = [torch.arange(-reach, reach + 1.0) for reach in reaches]
    core = outer([0.5 ** (2 * line / width).square() for line, width in zip(lines, widths, strict=True)])
    radius = torch.hypot(lines[-2][:, None] / reaches[-2], lines[-1] / reaches[-1]).expand_as(core)
    peaks = peaks[: max(fewest, _MOST_SAMPLES // 4 // core.numel())]
    cuts = torch.stack([_cut_out(light, peak, core, radius > 1, widths) for peak in peaks])
    if not (combined := _combined(cuts, torch.tensor([peak.sigma for peak in peaks]), core, photons, fewest)):
        return None
    kernel = (combined[0].clamp(min=0) * (5 * (1.1 - radius)).clamp(0, 1)).double().numpy()
    places, fwhm = np.add([peak.place for peak in peaks], box.start), [round(float(width), 2) for width in widths]
    told = list(map(tuple, places.tolist())), len(peaks) / len(everyone), max(peak.height for peak in everyone)
    return Points(kernel / kernel.sum(), combined[1], fwhm, places.mean(0), *told)


# --- How the PSF changes over a picture, from the stars in each of its cells.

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


def measure_psf_field(
    pixels: np.ndarray, mask: np.ndarray | None, photons: Photons, insist: bool, saturation: float | None = None
) -> PointField | None:
    """None if too few cells hold stars; and, unless `insist`, if one PSF does nearly as well."""
    if min(pixels.shape[:2]) < _CELLS * _SMALLEST_CELL:
        return None
    cuts = (pairwise(np.linspace(0, side, _CELLS + 1).astype(int)) for side in pixels.shape[:2])
    cells: list[tuple[np.ndarray, Points]] = []
    for rows, columns in product(*cuts):
        cell = slice(*rows), slice(*columns)
        if points := measure_psf(pixels[cell], None if mask is None else mask[cell], photons, saturation=saturation):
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


# --- The blur of microscopes and telescopes. It is that of optics, and any stars or beads in view show it.

_PLAIN_MOTION = 0.6  # of a round blur's misfit. Fibres that run one way feign a streak, but a less convincing one
_PLAIN_DEFOCUS = 0.92
# A spectrum tells a blur's width, but hardly its shape. A Gaussian of that width would pass less detail than a lens.
_FWHM_PER_SIGMA, _BETA, _SHAPE_ERROR = 1.6, 3, 1.25
_UNSURE = 0.5  # the confidence in such a blur


def _of_points(blur: Blur, words: str, used: int, field: KernelField | None = None) -> Estimate:
    description = Description("points", words, vary=field.kind if field else "none")
    return Estimate([Candidate(blur, description, field=field)], confidence=round(used / (used + 1), 2))


def _planes(kernels: list[np.ndarray]) -> np.ndarray:
    """In one frame, with the colours last."""
    shape = np.max([each.shape for each in kernels], 0)
    return np.stack([np.pad(each, (shape - each.shape)[:, None] // 2) for each in kernels], -1)


def estimate_from_points(observation: Observation, vary: str) -> Estimate | None:
    pixels, weights, photons = observation.pixels, observation.weights, observation.photons
    if not photons and (transfer := fit_photon_transfer(pixels, weights)):
        photons = transfer.photons
    if not photons:
        return None
    # Each colour has its own PSF, if its points are clear enough.
    colours, saturation = np.split(pixels, observation.channels, -1), observation.saturation
    if (
        observation.axes == 2
        and vary != "none"
        and (stars := measure_psf_field(pixels, weights, photons, vary != "auto", saturation))
    ):
        own = [measure_psf_field(each, weights, photons, True, saturation) for each in colours] if colours[1:] else []
        kernels = _planes([each.kernels for each in own if each] if own and all(own) else [stars.kernels])
        field = KernelField(kernels, observation.box.shape, "lens")
        words = "the PSF of {} points, from {:.1f} to {:.1f} px at half height".format(stars.used, *stars.fwhm)
        return _of_points(blur_of(field, observation.channels), words, stars.used, field)
    if not (points := measure_psf(pixels, weights, photons, saturation=saturation)):
        return None
    apart = [measure_psf(each, weights, photons, saturation=saturation) for each in colours] if colours[1:] else []
    kernels = _planes([each.kernel for each in apart if each] if apart and all(apart) else [points.kernel])
    widths = " × ".join(f"{width:.1f}" for width in reversed(points.fwhm))
    words = f"the PSF of {points.used} points, {widths} px at half height"
    return _of_points(Uniform(torch.from_numpy(kernels).movedim(-1, 0).contiguous()), words, points.used)


def choose_round_blur(candidates: list[Candidate]) -> Estimate:
    """The guess or a round blur, unless defocus or plain motion fits better. No blur comes first among them."""

    def misfit(each: Candidate) -> float:
        return each.evidence.misfit or math.inf

    best = min(candidates[:2], key=misfit)
    rival = next((each for kind in ("guess", "gaussian") for each in candidates if each.kind == kind), best)
    plainly = {"none": 1, "disk": _PLAIN_DEFOCUS, "softened guess": _PLAIN_DEFOCUS}.get(best.kind, _PLAIN_MOTION)
    if misfit(best) < plainly * misfit(rival) or rival.kind not in ("guess", "gaussian"):
        return Estimate([best], candidates, confidence=_UNSURE)
    if rival.kind == "gaussian":
        assert rival.description is not None
        # Where a round blur fits worse than the best, the scene shapes the spectrum, and some of the width is its own.
        share = min(misfit(best) / misfit(rival), 1)
        fwhm = round(_FWHM_PER_SIGMA * share * float(str(rival.description.spec).partition(":")[2]), 1)
        description = Description("moffat", f"a round blur, {fwhm} px at half height", spec := f"moffat:{fwhm},{_BETA}")
        rival = Candidate(uniform(load_kernel(spec)), description, KernelError(_SHAPE_ERROR), rival.evidence)
        candidates = [rival, *candidates]
    return Estimate([rival], candidates, confidence=_UNSURE)
