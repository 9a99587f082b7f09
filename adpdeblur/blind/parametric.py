"""From a kernel that was fitted in a shrunk picture to a candidate for the picture itself."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from adpdeblur.blind.candidates import Candidate, Description, Evidence, KernelError, uniform
from adpdeblur.blind.kernels import centre_kernel, frame_kernel, frame_square
from adpdeblur.blind.spectrum import Fit, Patches, Periodogram, Whittle, autocorrelation
from adpdeblur.kernels import describe, load_kernel, shapes
from adpdeblur.kernels.description import length_of
from adpdeblur.kernels.specs import FAMILIES, POLYGONS
from adpdeblur.kernels.support import compose
from adpdeblur.observation.pyramid import upsample_kernel
from adpdeblur.operators.blur import downsample_kernel

# --- The best Gaussian, aperture and streak, by their fit to the power spectrum.

RIPPLE_WEIGHT = 3.0


def point() -> np.ndarray:
    return np.ones((1, 1))


class Spectra:
    """The likelihood at several resolutions: a wide kernel needs a fine one, and a narrow one is quicker without."""

    def __init__(self, patches: Patches, limit: int, resolution: int = 128) -> None:
        self.limit = limit
        finest = 32 * math.ceil(max(1.5 * limit, min(resolution, min(patches.shape) / 2)) / 32)
        correlation = autocorrelation(patches, finest)
        self._coarser = [Whittle(Periodogram(correlation, reach)) for reach in (32, 64) if reach < finest]
        self.finest = Whittle(Periodogram(correlation, finest))

    def for_width(self, width: float) -> Whittle:
        return next((each for each in self._coarser if each.periodogram.reach >= 2.5 * width), self.finest)

    def misfit(self, kernel: np.ndarray, fit: Fit) -> float:
        """What kernels are compared by. `fit` was made at the finest resolution."""
        return fit.misfit + RIPPLE_WEIGHT * self.finest.ripple(kernel, fit)

    def shows_detail(self) -> bool:
        """Whether low frequencies stand out both from rounding errors and from white noise."""
        whittle = self.for_width(0)
        density = whittle.periodogram.power / whittle.terms.laplacian
        return bool(density[whittle.terms.laplacian < 0.25].mean() > max(2 * np.median(density), 1e-7))


def fit_gaussian(spectra: Spectra) -> Fit:
    fits = [spectra.for_width(0).fit(point, softness=start, softest=spectra.limit / 6) for start in (0.7, 2.5)]
    best = min(fits, key=lambda fit: fit.misfit)
    return spectra.finest.fit(point, softness=best.softness, softest=spectra.limit / 6, levels=best.levels)


def fit_disk(spectra: Spectra, gaussian: Fit) -> Fit:
    # Rings of zeros make many local minima. A small disk shows no ring, and then acts as a Gaussian of σ = radius / 2.
    radii = [1.7, 2.5, 1.8 * gaussian.softness, *_cepstral_rings(spectra, gaussian)]
    return best_fit(spectra, shapes.disk, [(radius,) for radius in radii], width_per_size=2)


def hole_of(percent: float) -> float:
    """A ring's, as a share of its radius. It is fitted in percent, which moves as an angle in degrees does."""
    return min(max(percent / 100, 0), 0.9)


def fit_apertures(spectra: Spectra, disk: Fit) -> dict[str, Fit]:
    """A ring and the polygons that differ enough from a disk, by their spec's name."""
    radius = disk.shape[0]

    def ring(radius: float, percent: float) -> np.ndarray:
        return shapes.ring(radius, hole_of(percent))

    fits = {"ring": best_fit(spectra, ring, [(radius, 30), (0.85 * radius, 50)], 2, leaders=1)}
    for name, period in ("pentagon", 36), ("hexagon", 60):  # of the power spectrum, in degrees
        starts = [(1.12 * radius, period * third / 3) for third in range(3)]
        fits[name] = best_fit(spectra, FAMILIES[name].plane, starts, 2, leaders=1)
    return fits


def fit_streaks(spectra: Spectra, gaussian: Fit, guess: np.ndarray | None) -> list[Fit]:
    """The best fit; and the one at the deepest trough, if it differs, since a slightly bent streak fits poorly."""
    # A short streak leaves no clear trough, but makes the spectrum weakest along its direction.
    weakest = math.degrees(math.atan2(gaussian.levels[3], -gaussian.levels[2])) / 2
    troughs = _cepstral_troughs(spectra, gaussian)
    starts = [*troughs, (3.0, weakest), (7.0, weakest)]
    if guess is not None and (described := describe(guess))["angle"] is not None:
        starts.append((described["extent"][0], described["angle"]))
    best = best_fit(spectra, shapes.streak, starts, width_per_size=1)
    if troughs and abs(troughs[0][0] - best.shape[0]) > 3:
        return [best, best_fit(spectra, shapes.streak, troughs[:1], width_per_size=1)]
    return [best]


def best_fit(
    spectra: Spectra,
    draw: Callable[..., np.ndarray],
    starts: Sequence[tuple[float, ...]],
    width_per_size: int,
    leaders: int = 2,
) -> Fit:
    def improve(whittle: Whittle, fit: Fit, steps: int) -> Fit:
        return whittle.fit(
            draw, fit.shape, softness=fit.softness, levels=fit.levels, softest=softest, largest=largest, steps=steps
        )

    def merit(fit: Fit) -> float:
        return spectra.misfit(draw(*fit.shape), fit)

    largest, softest = spectra.limit / width_per_size, spectra.limit / 6
    rough = [
        spectra.for_width(width_per_size * start[0]).fit(draw, start, softest=softest, largest=largest, steps=4)
        for start in starts
    ]
    # Misfits compare only at one resolution.
    ahead = sorted((improve(spectra.finest, fit, 1) for fit in rough), key=merit)[:leaders]
    return min((improve(spectra.finest, fit, 10) for fit in ahead), key=merit)


def _cepstral_rings(spectra: Spectra, gaussian: Fit, count: int = 2) -> list[float]:
    """Radii: a disk makes a ring-shaped trough in the cepstrum just inside its diameter."""
    lags = spectra.finest.periodogram.lags
    ring = np.rint(np.hypot(lags[:, None], lags)).astype(int).ravel()
    # Sums, not means, since a wide ring is shallow.
    depth = np.bincount(ring, spectra.finest.cepstrum(point(), gaussian).ravel())
    dips = [i for i in range(4, min(spectra.limit + 1, len(depth) - 1)) if depth[i] <= min(depth[i - 1], depth[i + 1])]
    return [(diameter + 0.5) / 2 for diameter in sorted(dips, key=lambda i: depth[i])[:count]]


def _cepstral_troughs(spectra: Spectra, gaussian: Fit, count: int = 3) -> list[tuple[float, float]]:
    """Lengths and angles: a streak's evenly spaced zeros make a trough in the cepstrum at its own end-to-end vector."""
    data = spectra.finest.periodogram
    lags = data.lags
    down, right = lags[:, None], lags[: data.reach]
    length = np.hypot(down, right)
    cepstrum = spectra.finest.cepstrum(point(), gaussian)
    for axis in (0, 1):
        cepstrum = 2 * cepstrum + np.roll(cepstrum, 1, axis) + np.roll(cepstrum, -1, axis)
    depth = cepstrum[:, : data.reach] * length * ((length > 2.5) & (length <= spectra.limit))
    troughs: list[tuple[float, float]] = []
    while len(troughs) < count and depth.min() < 0:
        row, column = np.unravel_index(depth.argmin(), depth.shape)
        troughs.append((float(length[row, column]), math.degrees(math.atan2(-lags[row], column))))
        depth[np.hypot(down - lags[row], right - column) < 2 + 0.15 * length[row, column]] = 0
    return troughs


# --- Single kernels, each with its fit to the spectrum of the picture in which it was found.

# Sharp photographs fit a Gaussian of about 0.5 px. That much belongs to the scene and is not undone.
SCENE_SOFTEST = 0.55
_SCENE_VARIANCE = 0.1
_LENS_SOFTEST = 0.75  # a free-form kernel is the bare path of the shake, and leaves out more
CLEAR = 0.7  # a fall in log(misfit) from no blur that only a true kernel reaches
BETTER = 0.92  # the share of a plainer shape's misfit that a finer one must get under
_LEAST_APERTURE = 3.5  # radius


@dataclass(frozen=True, eq=False)
class KernelFit:
    kind: str
    kernel: np.ndarray
    fit: Fit
    misfit: float
    spec: str | None = None
    softness: float = 0.0  # σ of the Gaussian that is part of `kernel`
    trail_misfit: float = 0.0  # how much worse than their own kernel it explains the light trails, as a logarithm
    family: str = ""  # the first word of `spec`

    @cached_property
    def length(self) -> float:
        return length_of(self.kernel)

    @property
    def area(self) -> float:
        """The pixels that it covers: n, for n equal weights."""
        return float(np.sqrt(self.kernel).sum()) ** 2

    @property
    def square(self) -> Tensor:
        """The kernel in an odd square frame, with the same origin."""
        return frame_square(torch.from_numpy(self.kernel).float())


def penalised_misfit(found: KernelFit, scale: float = 1) -> float:
    """log(misfit), with a prior that keeps a path thin. It orders the fits. `scale` is that of their picture."""
    total = math.log(found.misfit) + 0.7 * found.trail_misfit
    if found.kind != "free-form":
        return total
    # A wide haze can mimic the scene's own patterns, and a near point the lens of a sharp picture.
    return total + 0.1 + found.area / (1500 * scale**2) + 0.15 * float(found.kernel.max() * scale**2 > 0.2)


def fit_fixed(kind: str, kernel: np.ndarray, spectra: Spectra, spec: str | None = None) -> KernelFit:
    fit = spectra.finest.fit(kernel.copy, softest=SCENE_SOFTEST)
    return KernelFit(kind, kernel, fit, spectra.misfit(kernel, fit), spec)


def fit_no_blur(spectra: Spectra) -> KernelFit:
    return fit_fixed("none", point(), spectra, "identity")


def fit_free_form(kernel: Tensor, spectra: Spectra) -> KernelFit:
    weights = centre_kernel(kernel, spectra.limit).double().numpy()
    weights /= weights.sum()
    fit = spectra.finest.fit(weights.copy, softest=_LENS_SOFTEST)
    return KernelFit("free-form", weights, fit, spectra.misfit(weights, fit))


def fit_guess(guess: np.ndarray, spectra: Spectra) -> list[KernelFit]:
    """The guess as it is, and with more softness if the picture has that."""
    found = [fit_fixed("guess", guess, spectra)]
    fit = spectra.finest.fit(guess.copy, softness=0.8, softest=spectra.limit / 6)
    if sigma := _extra_softness(fit):
        softened = compose(guess[..., None], shapes.gaussian(sigma)[..., None])[..., 0]
        found.append(KernelFit("softened guess", softened, fit, spectra.misfit(guess, fit), softness=sigma))
    return found


def spec_of(family: str, shape: tuple[float, ...], sigma: float = 0.0) -> str:
    """The family's size, then its angle or its hole, under a Gaussian."""
    terms = []
    if family == "ring":
        terms = [f"ring:{round(shape[0], 2):g},{round(hole_of(shape[1]), 2):g}"]
    elif family == "motion":
        terms = [f"motion:{round(shape[0], 1):g}@{round(shape[1], 1) % 180:g}"]
    elif family in POLYGONS:
        terms = [f"{family}:{round(shape[0], 2):g}@{round(shape[1] % (360 / POLYGONS[family]), 1):g}"]
    elif family == "disk":
        terms = [f"disk:{round(shape[0], 2):g}"]
    return "+".join(terms + [f"gaussian:{sigma:g}"] * (sigma > 0)) or "identity"


def _named(family: str, fit: Fit, spectra: Spectra) -> KernelFit:
    sigma, kind = _extra_softness(fit), {"gaussian": "gaussian", "motion": "streak"}.get(family, "disk")
    spec, bare = spec_of(family, fit.shape, sigma), load_kernel(spec_of(family, fit.shape))
    return KernelFit(kind, load_kernel(spec), fit, spectra.misfit(bare, fit), spec, sigma, family=family)


def _apertures(disk: KernelFit, spectra: Spectra) -> list[KernelFit]:
    """The best other shape, if it clearly beats the disk."""
    fits = fit_apertures(spectra, disk.fit)
    best = min((_named(family, fit, spectra) for family, fit in fits.items()), key=lambda each: each.misfit)
    if best.misfit > BETTER * disk.misfit:
        return []
    # The spectrum does not tell which way up a pentagon stands.
    upside_down = replace(best.fit, shape=(best.fit.shape[0], best.fit.shape[1] + 180))
    return [best, _named("pentagon", upside_down, spectra)] if best.family == "pentagon" else [best]


def fit_families(spectra: Spectra, guess: np.ndarray | None) -> list[KernelFit]:
    gaussian = fit_gaussian(spectra)
    found = [
        _named("gaussian", gaussian, spectra),
        disk := _named("disk", fit_disk(spectra, gaussian), spectra),
    ]
    found += [_named("motion", streak, spectra) for streak in fit_streaks(spectra, gaussian, guess)]
    if disk.fit.shape[0] > _LEAST_APERTURE and disk.misfit == min(each.misfit for each in found):
        found += _apertures(disk, spectra)
    return [each for each in found if each.kernel.size > 1]


def fit_near(kind: str, length: float, degrees: float, spectra: Spectra) -> KernelFit:
    """The best disk or streak from starts around this length, since zeros make many local minima."""
    lengths = [length * share for share in (0.75, 0.87, 1, 1.15, 1.33)]
    if kind == "disk":
        return _named("disk", best_fit(spectra, shapes.disk, [(each / 2,) for each in lengths], 2), spectra)
    return _named("motion", best_fit(spectra, shapes.streak, [(each, degrees) for each in lengths], 1), spectra)


def noise_of(candidates: list[KernelFit]) -> float:
    return min(0.02, min(candidates, key=lambda each: each.misfit).fit.noise)  # fine texture can pass for more


def _extra_softness(fit: Fit) -> float:
    if fit.softness <= SCENE_SOFTEST:
        return 0.0
    # A wide Gaussian is measured at low frequencies, where the scene's own softness hardly shows.
    return round(math.sqrt(fit.softness**2 - _SCENE_VARIANCE * (SCENE_SOFTEST / fit.softness) ** 2), 2)


# --- From a kernel that was fitted in a shrunk picture to a candidate for the picture itself.

_ROUNDS = 20
_KERNEL_ERROR, _MOST_ERROR = 0.004, 3.0  # as noise, for a path 20 px long and a fall of 1; and as a factor on the noise
_FIRM = 100.0  # trails show a kernel better than the dim scene between them, which is all that MAID sees
# The model mismatch, by the fall. The zeros of a disk or a streak pin it down, so these earn trust sooner.
_MISMATCH_WITH_ZEROS, _MISMATCH_OTHERWISE = ((0.3, 0.65), (1.0, 0.0)), ((0.5, 0.9), (1.0, 0.4))


def kernel_error(kind: str, evidence: Evidence, length: float = 0.0) -> KernelError:
    if kind == "guess":
        return KernelError(may_be_exact=True)
    fall, is_free = evidence.log_ratio + evidence.field_log_ratio + 0.4 * evidence.streak_log_ratio, kind == "free-form"
    mismatch = float(np.interp(fall, *(_MISMATCH_WITH_ZEROS if kind in ("disk", "streak") else _MISMATCH_OTHERWISE)))
    # The few numbers of a preset are known well, but a long real blur is seldom exactly of its shape.
    error = _KERNEL_ERROR * math.sqrt(length / 20) / max(fall, 0.1) * (is_free or length > 25)
    noise_factor = min(_MOST_ERROR, math.hypot(1, error / evidence.noise))
    return KernelError(noise_factor, mismatch, not is_free, _FIRM if evidence.streak_log_ratio else 1.0, is_free)


def candidate_of(
    found: KernelFit, none: KernelFit, factor: int, guess: np.ndarray | None = None, in_light: bool = False
) -> Candidate:
    """`none` is the fit of no blur to the same data."""
    evidence = Evidence(
        misfit=found.misfit,
        log_ratio=math.log(none.misfit / found.misfit),
        smooth_log_ratio=math.log(none.fit.misfit / found.fit.misfit),
        trail_misfit=found.trail_misfit,
        streak_log_ratio=none.trail_misfit - found.trail_misfit,
        softness=found.fit.softness,
        noise=found.fit.noise,
    )
    large, error = _at_full_size(found, guess, factor), kernel_error(found.kind, evidence, found.length)
    description = Description(found.kind, _words(large), large.spec)
    return Candidate(uniform(large.kernel), description, error, evidence, factor, in_light)


def _at_full_size(found: KernelFit, guess: np.ndarray | None, factor: int) -> KernelFit:
    """With the kernel, the spec, the shape and the softness in the picture's own pixels."""
    if factor == 1:
        return found
    if found.kind == "free-form":
        return replace(found, kernel=_enlarged_path(found.kernel, factor))
    if guess is not None and found.kind == "guess":
        return replace(found, kernel=guess)
    if guess is not None and found.kind == "softened guess":
        sigma = round(factor * found.softness, 2)
        kernel = compose(guess[..., None], shapes.gaussian(sigma)[..., None])[..., 0]
        return replace(found, kernel=kernel, softness=sigma)
    shape = tuple(number * (factor if index == 0 else 1) for index, number in enumerate(found.fit.shape))
    # A disk or a streak is drawn over whole pixels, which softens it by their width.
    sigma = round(math.sqrt((factor * found.softness) ** 2 + bool(shape) * (factor**2 - 1) / 12), 2)
    spec = spec_of(found.family, shape, sigma)
    return replace(found, kernel=load_kernel(spec), spec=spec, softness=sigma, fit=replace(found.fit, shape=shape))


def _enlarged_path(kernel: np.ndarray, factor: int) -> np.ndarray:
    """The non-negative kernel that shrinks to this one, by alternating projections. Interpolation would fatten it."""
    small = torch.from_numpy(kernel)
    large = upsample_kernel(small, factor)
    for _ in range(_ROUNDS):
        large = large.clamp(min=0)
        large = large + upsample_kernel(small - frame_kernel(downsample_kernel(large, factor), len(small)), factor)
    large = large * (large > 0.005 * large.max())
    return centre_kernel(large, len(large) + 2 * factor).numpy()


def _words(found: KernelFit) -> str:
    shape, softness = found.fit.shape, found.softness
    softened = f", softened by a Gaussian of σ = {softness:g} px" if softness else ""
    match found.kind:
        case "guess":
            return "the guess was right"
        case "softened guess":
            return f"the guess{softened}"
        case "gaussian":
            return f"a Gaussian blur of σ = {softness:g} px"
        case "disk":
            aperture = f" in the shape of a {found.family}" if found.family not in ("", "disk") else ""
            return f"defocus of radius {shape[0]:.1f} px{aperture}{softened}"
        case "streak":
            return f"a streak {shape[0]:.1f} px long at {round(shape[1]) % 180}°{softened}"
    described = describe(found.kernel)
    (along, across), angle = described["extent"], described["angle"]
    direction = "" if angle is None else f" at {round(angle) % 180}°"
    return f"camera shake or another irregular blur, about {along:.0f} × {across:.0f} px{direction}"
