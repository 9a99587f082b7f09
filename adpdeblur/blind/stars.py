"""The PSF of a microscope or a telescope, from the stars or beads in view.

A PSF that is too narrow leaves some blur. One that is too wide, or has the specimen's halo for its wings, breaks the
specimen up. So it is a Moffat profile of a few parameters, and is narrowed unless many points agree. It may differ from
that profile only as far as points that were left out confirm, and it must leave a possible scene.
"""

import math
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts when they are first used
import torch

from adpdeblur.blind.candidates import Candidate, Description, Estimate, KernelError, Point, uniform
from adpdeblur.blind.points import (
    REACH,
    Peak,
    choose_narrowest,
    find_peaks,
    fit_peaks,
    light_of,
    measure_scatter,
)
from adpdeblur.kernels import describe, load_kernel
from adpdeblur.kernels.fields import KernelField
from adpdeblur.kernels.shapes import FWHM_PER_SIGMA
from adpdeblur.kernels.support import stacked
from adpdeblur.mismatch.bandwidth import read_spectrum
from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation, Photons
from adpdeblur.observation.photons import fit_photon_transfer
from adpdeblur.operators.blur import Uniform
from adpdeblur.operators.varying import blur_of

_FEWEST = 3  # points
# Until they show otherwise, like peaks are small things and not points: two of them scatter by this much in width.
_PRIOR_COUNT, _PRIOR_SCATTER = 2, 0.12
_CONFIRMED = 0.06  # the scatter below which they are points
_DOUBTFUL = 0.7  # of the width of peaks that are not confirmed: half of their variance is taken to be their own
_LITTLE = 4.0  # px, the widest blur that is assumed without points: twice what a well-sampled instrument has
_USUAL_TAIL, _MOST_TAIL = 0.1, 0.5  # 1 / β. Beyond the latter, the wings would hold more light than the core
_EDGED, _EVEN = -0.1, 0.5  # a tail, and the scatter of the logarithm of the height
_MOST_SAMPLES, _MOST_FITTED = 4_000_000, 30_000  # in all the cut-outs, and in those that the profile is fitted to
_SHAPE_ERROR = 0.03  # of a point's own light, which keeps the brightest from deciding alone

_STEP, _LEAST_SCALE = 0.9, 0.55  # by which a profile is narrowed at a time, and in all before its points are dropped

_CELLS, _FEWEST_CELLS = 4, 11  # along each side, and in all with stars
_SMALLEST_CELL = 64
_NODES = 7
# Auto takes a field that predicts a left-out cell this much better than one PSF does, if that errs visibly.
_BETTER, _VISIBLE = 0.6, 0.08**2

_PLAIN_MOTION = 0.6  # of a round blur's misfit. Fibres that run one way feign a streak, but a less convincing one
_ELONGATED = 2.0  # its length over its width
_SOFTER_GUESS = 0.92  # of the guess's own misfit
# A spectrum tells a blur's width, but hardly its shape. A Gaussian of that width would pass less detail than a lens.
_ROUND_FWHM_PER_SIGMA, _ROUND_BETA, _ROUND_ERROR = 1.6, 3, 1.25


class Profile(NamedTuple):
    """Moffat's: (1 + (2^t − 1) q)^(−1/t), where q is 1 at half height.

    The tail t = 1 / β is 0 for a Gaussian. Below that, the profile has a flat top and an edge.
    """

    covariance: np.ndarray  # (axes, axes), of the Gaussian with the same widths at half height
    tail: float

    @property
    def widths(self) -> np.ndarray:
        """The FWHM along each axis."""
        return FWHM_PER_SIGMA * np.sqrt(np.diag(self.covariance))

    def at(self, offsets: np.ndarray) -> np.ndarray:
        """For offsets (..., axes) from its centre, where it is 1."""
        q = ((offsets @ np.linalg.inv(self.covariance)) * offsets).sum(-1) / (FWHM_PER_SIGMA / 2) ** 2
        tail = math.copysign(max(abs(self.tail), 1e-4), self.tail)
        return (1 + (2**tail - 1) * q).clip(0) ** (-1 / tail)

    def narrow(self, scale: float) -> "Profile":
        return self._replace(covariance=scale**2 * self.covariance)


class MeasuredPsf(NamedTuple):
    kernel: np.ndarray  # with odd sides and a sum of 1
    fwhm: list[float]  # of the points, along each axis
    scale: float  # the kernel's width over theirs
    is_confirmed: bool  # they are points beyond doubt
    points: list[Point]  # all the peaks that were weighed

    @property
    def used(self) -> list[Point]:
        return [point for point in self.points if point.used]


class _CutOuts(NamedTuple):
    values: np.ndarray  # (points, *kernel's shape), NaN where unknown
    offsets: np.ndarray  # (points, *kernel's shape, axes), from each point's centre
    errors: np.ndarray  # of the values, and infinite where they are unknown


def measure_psf(
    pixels: np.ndarray,
    mask: np.ndarray | None,
    photons: Photons,
    saturation: float | None = None,
    *,
    trusted: bool = False,
) -> MeasuredPsf | None:
    """For a picture or a volume (..., C), and photons in the same numbers. None if it has too few clear points.

    If the peaks are `trusted` to be points, one is enough.
    """
    box, light = light_of(pixels, mask, saturation)
    peaks = fit_peaks(light, find_peaks(light, photons))
    points = choose_narrowest(peaks, 1 if trusted else _FEWEST)
    if not points:
        return None
    degrees = len(points) - 1
    squares = degrees * measure_scatter(points) ** 2 + _PRIOR_COUNT * _PRIOR_SCATTER**2
    scatter = math.sqrt(squares / (degrees + _PRIOR_COUNT))

    cores = Profile(np.median([point.covariance for point in points], 0), _USUAL_TAIL)
    offsets = _kernel_grid(cores.widths, light.shape)
    taper = (5 * (1.1 - _radii(offsets)[1])).clip(0, 1)
    spectrum = None if trusted else read_spectrum(pixels, mask, photons, saturation)

    is_confirmed, scale, profile = trusted or scatter < _CONFIRMED, 1.0, cores
    if is_confirmed:
        points = points[: max(_FEWEST, _MOST_SAMPLES // offsets.size)]
        cuts = _cut_out(light.numpy(), points, offsets, photons)
        profile = _fit_profile(cuts, cores)
        if not trusted and _are_bodies(points, profile):
            return None
        kernel = taper * (profile.at(offsets) + _confirmed_deviation(cuts, profile, offsets)).clip(0)
        is_confirmed = spectrum is None or spectrum.allows(kernel)
    if not is_confirmed:  # only their cores count, since their wings may be the specimen's
        scale, profile = min(_DOUBTFUL, _LITTLE / cores.widths[-2:].min()), cores
        while spectrum and scale >= _LEAST_SCALE and not spectrum.allows(taper * cores.narrow(scale).at(offsets)):
            scale *= _STEP
        if scale < _LEAST_SCALE:
            return None
        kernel = taper * cores.narrow(scale).at(offsets)

    chosen = {point.place for point in points}
    listed = [
        Point(tuple((peak.centre + box.start).tolist()), math.exp(peak.size), float(peak.height), peak.place in chosen)
        for peak in peaks
    ]
    return MeasuredPsf(kernel / kernel.sum(), profile.widths.round(2).tolist(), scale, is_confirmed, listed)


def _are_bodies(points: list[Peak], profile: Profile) -> bool:
    """Cells or beads of one size have an edge, and are about as bright as each other. Defocused stars are not."""
    return profile.tail < _EDGED and np.log([point.height for point in points]).std() < _EVEN


def _kernel_grid(widths: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(*kernel's shape, axes): each entry's offset from the origin."""
    reaches = np.ceil(REACH * widths)
    if len(shape) == 3:  # out of focus, light spreads as far sideways as the stack is deep
        reaches[1:] = np.maximum(reaches[1:], min(reaches[0], (shape[0] - 1) // 2))
    reaches = np.minimum(reaches, (np.array(shape) - 1) // 2).astype(int)
    return np.moveaxis(np.indices(2 * reaches + 1), 0, -1) - reaches


def _radii(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each entry of a kernel, within its plane: in px, and as a share of the kernel's reach."""
    across = offsets[..., -2:]
    reaches = across.reshape(-1, 2).max(0).clip(1)
    return np.linalg.norm(across, axis=-1), np.linalg.norm(across / reaches, axis=-1)


def _cut_out(light: np.ndarray, points: list[Peak], offsets: np.ndarray, photons: Photons) -> _CutOuts:
    """Around each point, without its background."""
    shape, is_rim = offsets.shape[:-1], _radii(offsets)[1] > 1
    values, errors = np.full((2, len(points), *shape), np.nan)
    for point, own, error in zip(points, values, errors, strict=True):
        wanted = Box.of([1] * light.ndim, point.place).grow([side // 2 for side in shape])
        box = wanted.within(Box.of(light.shape))
        own[box.inside(wanted)] = light[box.slices]
        around = own[np.isfinite(own) & is_rim]
        around = around if around.size else own[np.isfinite(own)]
        middle = np.quantile(around, 0.5, method="lower")
        own -= around[np.abs(around - middle) < 4 * point.sigma].mean()  # the median of few counts is too coarse
        # From the point's fit and not from its samples, which would favour the low draws.
        expected = point.height * Profile(point.covariance, 0.3).at(offsets)
        error[:] = np.sqrt(point.sigma**2 + photons.gain * expected + (_SHAPE_ERROR * expected) ** 2)
    errors[np.isnan(values)] = np.inf
    shifts = np.array([point.centre - point.place for point in points])
    return _CutOuts(values, offsets - shifts.reshape(len(points), *[1] * light.ndim, -1), errors)


def _fit_heights(cuts: _CutOuts, profile: Profile) -> tuple[np.ndarray, np.ndarray]:
    """The profile at each point, and the height at which its core fits best. Both broadcast to the cut-outs."""
    shapes, space = profile.at(cuts.offsets), tuple(range(1, cuts.values.ndim))
    weights = (shapes > 0.1) * shapes / cuts.errors**2
    heights = np.nansum(weights * cuts.values, space, keepdims=True) / (weights * shapes).sum(space, keepdims=True)
    return shapes, heights


def _fit_profile(cuts: _CutOuts, first: Profile) -> Profile:
    """One width, ellipticity and tail for all. Each point's height follows in closed form; neighbours are outliers."""
    axes = len(first.covariance)
    is_near = first.at(cuts.offsets[0]) > 1e-3
    count = max(_FEWEST, _MOST_FITTED // int(is_near.sum()))
    near = _CutOuts(*(part[:count, is_near] for part in cuts))
    root, lower = np.linalg.cholesky(first.covariance), np.tril_indices(axes)

    def profile_of(parameters: np.ndarray) -> Profile:
        factor = np.eye(axes)
        factor[lower] += parameters[1:]
        return Profile(root @ factor @ factor.T @ root.T, float(parameters[0]))

    def misses(parameters: np.ndarray) -> np.ndarray:
        shapes, heights = _fit_heights(near, profile_of(parameters))
        return np.nan_to_num((near.values - heights * shapes) / near.errors).ravel()

    start = np.array([first.tail, *np.zeros(len(lower[0]))])
    most = np.array([_MOST_TAIL, *np.full(len(lower[0]), 0.3)])
    fit = scipy.optimize.least_squares(misses, start, bounds=(-most, most), loss="cauchy", f_scale=2, ftol=1e-4)
    return profile_of(fit.x)


def _confirmed_deviation(cuts: _CutOuts, profile: Profile, offsets: np.ndarray) -> np.ndarray:
    """What the PSF has beyond the profile, such as coma, rings or an hourglass, for a profile of height 1.

    Each half of the points gives its own mean. Ring by ring, their sum counts as far as it exceeds their difference.
    """
    shapes, heights = _fit_heights(cuts, profile)
    deviations, errors = cuts.values / heights - shapes, cuts.errors / np.abs(heights)
    for deviation, own in zip(deviations, cuts.offsets, strict=True):  # centred between the pixels
        shift = (own - offsets).reshape(-1, offsets.shape[-1])[0]
        deviation[:] = scipy.ndimage.shift(np.nan_to_num(deviation), shift, mode="nearest")
    typical = np.median(deviations, 0)
    is_own = np.abs(deviations - typical) < 4 * errors + 0.3 * np.abs(typical)  # and not a neighbour's light
    weights = is_own / errors**2

    def mean(chosen: slice) -> np.ndarray:
        return (weights * deviations)[chosen].sum(0) / weights[chosen].sum(0).clip(1e-30)

    if len(deviations) > 1:
        noise = np.square(mean(np.s_[::2]) - mean(np.s_[1::2])) / 4
    else:
        noise = np.nan_to_num(errors[0] ** 2, posinf=0)
    total = mean(np.s_[:])
    rings = (_radii(offsets)[0] / 2).astype(int)
    if total.ndim == 3:
        rings += (rings.max() + 1) * np.arange(len(total))[:, None, None]
    of_noise, of_total = (np.bincount(rings.ravel(), each.ravel()) for each in (noise, total**2))
    return total * (1 - 2 * of_noise / of_total.clip(1e-30)).clip(0)[rings]


def measure_psf_field(
    pixels: np.ndarray, mask: np.ndarray | None, photons: Photons, saturation: float | None, *, insist: bool
) -> tuple[np.ndarray, list[MeasuredPsf]] | None:
    """Kernels (rows, columns, h, w), each entry a quadratic in the place, and the PSF of each cell that has points.

    None if too few cells hold points; and, unless `insist`, if one PSF does nearly as well.
    """
    if min(pixels.shape[:2]) < _CELLS * _SMALLEST_CELL:
        return None
    cuts = (pairwise(np.linspace(0, side, _CELLS + 1).astype(int)) for side in pixels.shape[:2])
    cells = []
    for rows, columns in product(*cuts):
        cell = slice(*rows), slice(*columns)
        psf = measure_psf(pixels[cell], None if mask is None else mask[cell], photons, saturation, trusted=True)
        if psf and len(psf.used) >= _FEWEST:
            cells.append(psf._replace(points=[point.relative_to((-rows[0], -columns[0])) for point in psf.points]))
    if len(cells) < _FEWEST_CELLS:
        return None

    places = np.array([np.mean([point.place for point in psf.used], 0) for psf in cells]) * 2 / pixels.shape[:2] - 1
    kernels = np.moveaxis(stacked([psf.kernel for psf in cells]), -1, 0)
    entries = kernels.reshape(len(cells), -1)
    weights = np.sqrt([len(psf.used) / (len(psf.used) + 5) for psf in cells])
    coefficients, error = _fit_over_cells(_quadratic_terms(places), entries, weights)
    _, error_of_one = _fit_over_cells(np.ones((len(cells), 1)), entries, weights)
    if not insist and (error > _BETTER * error_of_one or error_of_one < _VISIBLE):
        return None

    nodes = np.array(list(product(np.linspace(-1, 1, _NODES), repeat=2)))
    nodes = nodes.clip(places.min(0) - 0.15, places.max(0) + 0.15)
    at_nodes = (_quadratic_terms(nodes) @ coefficients).clip(0)
    at_nodes /= at_nodes.sum(1, keepdims=True)
    return at_nodes.reshape(_NODES, _NODES, *kernels.shape[1:]), cells


def _quadratic_terms(places: np.ndarray) -> np.ndarray:
    """(N, 6), for places (N, 2) from −1 to 1."""
    row, column = places.T
    return np.stack([row**0, row, column, row * row, row * column, column * column], 1)


def _fit_over_cells(terms: np.ndarray, entries: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Least squares, and its squared error for a cell that is left out, as a share of the PSF's energy."""
    solve = np.linalg.pinv(terms * weights[:, None]) * weights
    misses = (entries - terms @ solve @ entries) / (1 - np.diag(terms @ solve)).clip(0.05)[:, None]
    return solve @ entries, float(np.mean(np.square(misses).sum(1) / np.square(entries).sum(1)))


def estimate_from_points(observation: Observation, vary: str) -> Estimate | None:
    """None if there are no points to go by. Each colour has its own PSF, if its points are clear enough."""
    pixels, mask, saturation = observation.pixels, observation.weights, observation.saturation
    transfer = None if observation.photons else fit_photon_transfer(pixels, mask)
    photons = transfer.photons if transfer else observation.photons
    if not photons:
        return None
    colours = np.split(pixels, observation.channels, -1) if observation.channels > 1 else []
    psf = measure_psf(pixels, mask, photons, saturation)

    may_vary = observation.axes == 2 and vary != "none" and (vary != "auto" or (psf and psf.is_confirmed))
    varying = measure_psf_field(pixels, mask, photons, saturation, insist=vary != "auto") if may_vary else None
    if varying:
        kernels, cells = varying
        own = [measure_psf_field(each, mask, photons, saturation, insist=True) for each in colours]
        planes = [each[0] for each in own if each] if own and all(own) else [kernels]
        field = KernelField(stacked(planes), observation.box.shape, "lens")
        count, widths = sum(len(cell.used) for cell in cells), [max(cell.fwhm) for cell in cells]
        words = f"the PSF of {count} points, from {min(widths):.1f} to {max(widths):.1f} px at half height"
        candidate = Candidate(
            blur_of(field, observation.channels), Description("points", words, vary="lens"), field=field
        )
        return Estimate([candidate], points=[point for cell in cells for point in cell.points])
    if not psf:
        return None

    apart = [measure_psf(each, mask, photons, saturation) for each in colours]
    planes = [each.kernel for each in apart if each] if apart and all(apart) else [psf.kernel]
    blur = Uniform(torch.from_numpy(stacked(planes)).movedim(-1, 0).contiguous())
    sides = " × ".join(f"{psf.scale * width:.1f}" for width in reversed(psf.fwhm))
    source = "the PSF of {} points" if psf.is_confirmed else "a blur that is narrower than the {} finest spots"
    words = f"{source.format(len(psf.used))}, {sides} px at half height"
    return Estimate([Candidate(blur, Description("points", words))], points=psf.points)


def choose_round_blur(candidates: list[Candidate]) -> Estimate:
    """Without points: the guess or a round blur, unless plain motion fits the spectrum far better.

    No blur is the first of the candidates.
    """

    def misfit(each: Candidate) -> float:
        return each.evidence.misfit or math.inf

    candidates = [each for each in candidates if each.kind != "streak" or _is_long(each)]
    best = min(candidates[:2], key=misfit)
    rival = next((each for kind in ("guess", "gaussian") for each in candidates if each.kind == kind), best)
    plainly = {"none": 1, "softened guess": _SOFTER_GUESS}.get(best.kind, _PLAIN_MOTION)
    if misfit(best) < plainly * misfit(rival) or rival.kind not in ("guess", "gaussian"):
        return Estimate([best], candidates)
    if rival.kind == "guess":
        return Estimate([rival], candidates)

    assert rival.description is not None
    sigma = float(str(rival.description.spec).partition(":")[2])
    # Where a round blur fits worse than the best, the scene shapes the spectrum, and some of the width is its own.
    share = min(misfit(best) / misfit(rival), 1)
    fwhm = round(min(_ROUND_FWHM_PER_SIGMA * share * sigma, _LITTLE), 1)
    spec = f"moffat:{fwhm},{_ROUND_BETA}"
    description = Description("moffat", f"a round blur, {fwhm} px at half height", spec)
    round_blur = Candidate(uniform(load_kernel(spec)), description, KernelError(_ROUND_ERROR), rival.evidence)
    return Estimate([round_blur], [round_blur, *candidates])


def _is_long(streak: Candidate) -> bool:
    """A short streak that is softened is only a round blur, and no sign of motion."""
    along, across = describe(streak.blur.kernel.mean(0).numpy())["extent"]
    return along > _ELONGATED * across
