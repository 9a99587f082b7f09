"""One restoration from start to end: observe, estimate the PSF, refine it, deconvolve, check."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from adpdeblur.blind.blur_map import inspect_picture
from adpdeblur.blind.candidates import Estimate
from adpdeblur.blind.search import estimate_psf, find_hot_pixels_blindly
from adpdeblur.errors import InputError
from adpdeblur.formats.axis import Grid
from adpdeblur.formats.header import NO_HEADER, Header
from adpdeblur.kernels.fields import KernelField
from adpdeblur.kernels.repair import offset_of
from adpdeblur.kernels.support import translated
from adpdeblur.mismatch.outliers import find_code_channels
from adpdeblur.observation.box import Box
from adpdeblur.observation.layout import check_reference, with_channels
from adpdeblur.observation.observation import Observation, Scale, Variance, cross_fade
from adpdeblur.progress import Progress, Report, silent
from adpdeblur.restore.areas import EVERYWHERE, Areas
from adpdeblur.restore.check import check
from adpdeblur.restore.judging import is_judged
from adpdeblur.restore.model import Calibration, ForwardModel, build_model, rebuild_model, screen_for
from adpdeblur.restore.photometry import choose_resolution, find_stars, width_facts
from adpdeblur.restore.refinement import refine_psf
from adpdeblur.restore.result import Result
from adpdeblur.restore.retreat import deconvolve_within_data
from adpdeblur.restore.runtime import Schedule, computing
from adpdeblur.restore.scores import scores
from adpdeblur.restore.setup import observe
from adpdeblur.restore.stored import Source, StoredRun, store_run
from adpdeblur.restore.uneven import OnGrid
from adpdeblur.settings import Settings

# What is known of the blur: nothing, a kernel or a field as users hold them, or all that an earlier run measured.
Psf = np.ndarray | KernelField | StoredRun | None


class Input(NamedTuple):
    """What was seen, and what is known of how it was seen."""

    picture: np.ndarray  # (..., C)
    mask: np.ndarray | None
    variance: Variance | None
    header: Header
    may_widen: bool
    grid: Grid | None = None  # of a signal


def _restore(seen: Input, psf: Psf, areas: Areas, settings: Settings, report: Report) -> tuple[Result, StoredRun]:
    """The method. The blur that was measured is returned as the whole page has it."""
    earlier = psf.relative_to(areas.corner) if isinstance(psf, StoredRun) else None
    observation, settings = observe(
        seen.picture,
        seen.mask,
        seen.header,
        settings,
        one_kernel=_is_grey(psf),
        earlier=earlier,
        variance=seen.variance,
    )
    schedule = Schedule(report, observation.box.size if settings.amount else 0, settings.search and not earlier)

    if earlier:
        observation, estimate, models = _reuse_models(observation, earlier, settings, schedule.measuring)
    else:
        assert not isinstance(psf, StoredRun)
        observation, estimate, models = _find_models(observation, psf, areas, settings, schedule.measuring)
    if is_judged(observation, estimate, settings) and estimate.chosen[0].expected_gain is None:
        estimate = replace(estimate, factor=models[0].pyramid.factor)  # no search has chosen the judge's scale
    calibrations: list[Calibration | None] = [Calibration.of(model) for model in models]

    stars = find_stars(observation) if settings.amount else []
    if settings.resolution is None:
        settings = replace(settings, resolution=choose_resolution(observation, stars, models[0]))
    restorations = []
    for at, model in enumerate(models if settings.amount else []):
        models[at], restored = deconvolve_within_data(model, settings, schedule.solving(at, len(models)))
        restorations.append(restored)

    options = {"in_a_box": bool(areas.find_in), "may_widen": seen.may_widen}
    result = check(observation, estimate, models, restorations, settings, schedule.checking, **options)
    result.metrics.update(width_facts(stars, observation.pixels, result.image))
    run = StoredRun(estimate, calibrations, (observation.scale.offset, observation.scale.span), observation.photons)
    return result, run.relative_to([-at for at in areas.corner])


def _find_models(
    observation: Observation, psf: np.ndarray | KernelField | None, areas: Areas, settings: Settings, report: Report
) -> tuple[Observation, Estimate, list[ForwardModel]]:
    """A forward model for each blur that is worth a restoration, and the observation in their working values."""
    box = areas.window(observation.box.shape)
    box = None if isinstance(psf, KernelField) else box
    window = observation.part(box) if box else observation

    screened, estimate = estimate_psf(window, psf, replace(settings, vary="none") if box else settings, report)
    window = replace(screened, weights=window.weights)
    models = []
    for candidate in estimate.chosen:
        is_screened = candidate.description is None and candidate.field is None  # under this very kernel
        seen = screened if is_screened else screen_for(candidate, window, settings)
        report(Progress("estimating the noise"))
        models.append(refine_psf(build_model(seen, candidate, settings), report))
    if not box:
        return window, estimate, models

    observation = replace(observation, scale=window.scale)
    estimate = replace(estimate, points=[point.relative_to([-at for at in box.start]) for point in estimate.points])
    return observation, estimate, [_extend_model(model, observation, settings) for model in models]


def _extend_model(model: ForwardModel, observation: Observation, settings: Settings) -> ForwardModel:
    """From the part in which it was measured to all of the observation."""
    seen = screen_for(model.candidate, observation, settings)
    extended = rebuild_model(seen, model.candidate, Calibration.of(model), settings)
    return replace(extended, refinement=replace(model.refinement, picture=None))


def _reuse_models(
    observation: Observation, earlier: StoredRun, settings: Settings, report: Report
) -> tuple[Observation, Estimate, list[ForwardModel]]:
    """As `_find_models` gave them to an earlier run. A runner-up of that run is calibrated now, but not refined."""
    observation = observation.at_levels(*earlier.levels)
    models = []
    for candidate, calibration in zip(earlier.estimate.chosen, earlier.calibrations, strict=True):
        kernel = candidate.blur.kernel
        fits = kernel.dim() - 1 == observation.axes and len(kernel) in (1, observation.channels)
        if candidate.kind != "none" and not fits:
            raise InputError(
                "--reuse: that run's blur is for other axes or channels than this input has; search again."
            )
        seen = screen_for(candidate, observation, settings)
        if calibration:
            models.append(rebuild_model(seen, candidate, calibration, settings))
        else:
            models.append(refine_psf(build_model(seen, candidate, replace(settings, method="fixed")), report))
    return observation, earlier.estimate, models


def restore(
    pixels: np.ndarray,
    psf: Psf,
    settings: Settings,
    *,
    search: bool = False,
    mask: np.ndarray | None = None,
    variance: Variance | None = None,
    grid: Grid | None = None,
    header: Header = NO_HEADER,
    areas: Areas = EVERYWHERE,
    reference: np.ndarray | None = None,
    source: Source | None = None,
    may_widen: bool = False,
    report: Report = silent,
) -> Result:
    """Restores a signal (N), a picture (H×W or H×W×C), or with `settings.volume` a volume (Z×H×W).

    With `search`, a kernel is only a guess, and there may be none. `mask` is false where nothing was seen. `reference`
    is the sharp twin of the pixels, to score against. `source` names their whole page for a later `--reuse`.
    With `may_widen`, measured light that the pixels' type cannot hold comes back in floats.
    A signal with an axis has a `grid`, on which its kernel is sampled.
    """
    picture = with_channels(pixels, volume=settings.volume)
    reference = None if reference is None else check_reference(reference, picture)
    settings = replace(settings, search=settings.search and (search or settings.vary not in (None, "none")))
    if isinstance(psf, KernelField) and settings.vary == "none":
        psf = psf.middle

    # An off-centre kernel shifts the picture. So all is done under its centred twin, where the result and the input
    # lie on each other and can be blended. Then the whole is shifted, unless a part of the input must stay in place.
    psf, offset = _centre(psf, settings)
    is_guess = settings.search and not isinstance(psf, StoredRun)
    if is_guess or areas.only is not None or (mask is not None and not mask.all()):
        offset = ()

    # A channel of codes is no light. It is kept, and meanwhile another stands in for it.
    codes = _find_codes(picture, header, settings)
    light = np.where(codes, picture[..., [codes.argmin()]], picture) if codes.any() else picture
    settings = replace(settings, amount=0) if codes.all() else settings

    with computing(settings.threads):
        restore_area = _restore if areas.only is None else _restore_only
        if grid and not grid.is_plain and areas.only is None and settings.operator != "matrix":
            restore_area = _restore_on_grid
        result, run = restore_area(Input(light, mask, variance, header, may_widen, grid), psf, areas, settings, report)
        image = result.image if result.image.shape == picture.shape else result.image.repeat(3, -1)
        if offset and np.isfinite(picture).all() and not np.array_equal(image, picture):
            image = _shift(image, offset)
        image[..., codes] = picture[..., codes]
        result.metrics.update(scores(image, picture, reference))
    if codes.any():
        result.metrics["warnings"].append(_describe_codes(codes))
    if settings.operator != "matrix":
        result.metrics["reusable"] = store_run(replace(run, source=source, offset=offset))
    residual = None if result.residual is None else np.where(codes, 0, result.residual).reshape(pixels.shape)
    kernel = translated(result.kernel, offset)
    return replace(result, image=image.reshape(pixels.shape), kernel=kernel, residual=residual)


def _find_codes(picture: np.ndarray, header: Header, settings: Settings) -> np.ndarray:
    """(C,): true for channels of classes or labels. A signal, and a grey or RGB picture of no instrument, have none."""
    may_have_them = picture.ndim > 2 and (header.from_instrument or picture.shape[-1] not in (1, 3))
    return find_code_channels(picture) if settings.guard and may_have_them else np.zeros(picture.shape[-1], bool)


def _describe_codes(codes: np.ndarray) -> str:
    which = "it" if codes.all() else "channel " + " and ".join(str(at + 1) for at in np.flatnonzero(codes))
    return f"{which} holds classes or labels rather than light, and comes back as it was"


def keep_blur(settings: Settings) -> Settings:
    """For a blur that is carried over from another picture. The noise, the sky and the check are measured anew."""
    return replace(settings, method="fixed", search=False)


def inspect(
    pixels: np.ndarray, mask: np.ndarray | None = None, threads: int | None = None, header: Header = NO_HEADER
) -> dict[str, Any]:
    """The `verdict` on a picture, its `sharpness` and its `blur`, without restoring it."""
    with computing(threads):
        if pixels.ndim > 1:  # hot pixels are as sharp in a blurred picture as in a sharp one
            picture = with_channels(pixels)
            hot = find_hot_pixels_blindly(Observation(picture, Scale(picture.dtype)))
            mask = mask if not hot.any() else ~hot if mask is None else mask & ~hot
        return inspect_picture(pixels, mask, header)


def _is_grey(psf: Psf) -> bool:
    """Whether one kernel serves all channels."""
    if isinstance(psf, StoredRun):
        return all(len(each.blur.kernel) == 1 for each in psf.estimate.chosen)
    return not isinstance(psf, np.ndarray) or psf.ndim < 3


def _centre(psf: Psf, settings: Settings) -> tuple[Psf, tuple[int, ...]]:
    """The blur on its origin, and the whole pixels by which it lay off that. They are () if it did not."""
    if isinstance(psf, StoredRun):
        return psf, psf.offset
    if not isinstance(psf, np.ndarray) or psf.ndim == 1:  # a signal's was centred when it was loaded
        return psf, ()
    grey = psf.mean(2) if psf.ndim == 3 and not settings.volume else psf
    offset = tuple(round(by) for by in offset_of(grey))
    return translated(psf, [-by for by in offset]), offset if any(offset) else ()


def _shift(image: np.ndarray, offset: tuple[int, ...]) -> np.ndarray:
    """Against the offset. The last row or column is repeated where the blur took the scene out of view."""
    for axis, by in enumerate(offset):
        image = image.take(np.arange(image.shape[axis]) + by, axis, mode="clip")
    return image


def _restore_on_grid(
    seen: Input, psf: Psf, areas: Areas, settings: Settings, report: Report
) -> tuple[Result, StoredRun]:
    """As `_restore`, for a signal whose axis has gaps or uneven steps."""
    assert seen.grid is not None
    signal = OnGrid.of(
        seen.picture, seen.mask, seen.variance, seen.grid, psf if isinstance(psf, np.ndarray) else None, settings
    )
    result, run = _restore(Input(signal.nodes, None, signal.variance, seen.header, True), psf, areas, settings, report)
    return signal.to_samples(result, seen.may_widen), run


def _restore_only(seen: Input, psf: Psf, areas: Areas, settings: Settings, report: Report) -> tuple[Result, StoredRun]:
    """As `_restore`, for `areas.only`. All around that is unknown to the solve, so nothing of it is drawn in."""
    picture, shape = seen.picture, seen.picture.shape[:-1]
    box, weights = areas.undone(shape)
    if not box.size:  # a region beside it
        box, weights, settings = Box.of(shape), np.zeros(shape), replace(settings, amount=0)
    mask = weights > 0 if seen.mask is None else (weights > 0) & seen.mask[box.slices]
    variance = seen.variance and seen.variance._replace(values=seen.variance.values[box.slices])
    part = seen._replace(picture=picture[box.slices], mask=None if mask.all() else mask, variance=variance)
    inner = replace(areas, corner=tuple(np.add(areas.corner, box.start).tolist()), page=areas.page or shape)
    psf = psf.relative_to(*box.start) if isinstance(psf, KernelField) else psf
    result, run = _restore(part, psf, inner, settings, report)

    image = picture.astype(result.image.dtype)
    image[box.slices] = cross_fade(part.picture, np.broadcast_to(result.image, part.picture.shape), weights)
    data_weights = np.zeros(shape, np.uint8)
    data_weights[box.slices] = weights * (255 if result.weights is None else result.weights)
    residual = None
    if result.residual is not None:
        residual = np.zeros(picture.shape, np.float32)
        residual[box.slices] = result.residual
    for point in result.metrics.get("points", []):
        point.update(y=round(point["y"] + box.start[0], 2), x=round(point["x"] + box.start[1], 2))
    field = result.field and result.field.relative_to(-box.start[0], -box.start[1])
    return replace(result, image=image, weights=data_weights, field=field, residual=residual), run
