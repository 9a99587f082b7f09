"""One restoration from start to end: observe, find the blur, adapt it, solve, check."""

from dataclasses import replace
from typing import Any

import numpy as np

from adpdeblur.estimate.box import Box
from adpdeblur.kernels.fields import KernelField
from adpdeblur.kernels.repair import offset_of
from adpdeblur.kernels.support import translated
from adpdeblur.progress import Report, silent
from adpdeblur.restore.areas import Areas, pasted
from adpdeblur.restore.blending import blended
from adpdeblur.restore.checking import checked, is_checked
from adpdeblur.restore.grain import default_grain, with_grain
from adpdeblur.restore.hardware import computing
from adpdeblur.restore.layout import checked_reference, with_channels
from adpdeblur.restore.measuring import measured, reused
from adpdeblur.restore.metrics import scores
from adpdeblur.restore.model import Findings, Source
from adpdeblur.restore.photometry import resolution_for, star_field, width_facts
from adpdeblur.restore.reporting import result_of
from adpdeblur.restore.restoring import solved
from adpdeblur.restore.result import Result
from adpdeblur.restore.schedule import Schedule
from adpdeblur.restore.setting_up import set_up
from adpdeblur.restore.settings import Settings
from adpdeblur.restore.stored import stored
from adpdeblur.restore.tiling.finishing import Restored

Kernel = np.ndarray | KernelField | None
_EVERYWHERE = Areas()


def _restored(
    pixels: np.ndarray,
    kernel: Kernel,
    settings: Settings,
    mask: np.ndarray | None,
    areas: Areas,
    reuse: Findings | None,
    report: Report,
    told: dict[str, Any],
) -> Result:
    planes = [each.blur.kernel for each in reuse.estimate.chosen] if reuse else []
    one_kernel = (not isinstance(kernel, np.ndarray) or kernel.ndim < 3) and all(len(each) == 1 for each in planes)
    observation, settings, steps = set_up(pixels, settings, mask, one_kernel, reuse, **told)
    schedule = Schedule(report, observation.box.size * (settings.amount > 0), settings.search and not reuse)
    if reuse:
        whole, estimate, problems = reused(observation, reuse.seen_from(areas.corner), steps, schedule.measuring)
    else:
        box = areas.measured(observation.box.shape)
        whole, estimate, problems = measured(observation, kernel, box, settings, steps, schedule.measuring)
    if settings.amount == 0:
        return result_of(
            whole.pixels.copy(), whole, settings, estimate, problems, [Restored(whole.pixels)], None, areas
        )

    stars = star_field(whole, told.get("is_sky", False))
    if stars and settings.resolution is None:
        steps = replace(steps, solving=replace(steps.solving, resolution=resolution_for(stars)))
    pictures = [solved(each, steps, schedule.solving(at, len(problems))) for at, each in enumerate(problems)]
    wanted, do_hold = is_checked(whole, estimate, settings.guard), [each.holds for each in problems]
    restorations = [each.pixels for each in pictures]
    check = checked(whole, restorations, estimate, do_hold, schedule.checking) if wanted else None
    image = blended(whole.pixels, restorations, check and check.shares, settings.amount)
    noisy = replace(problems[0].reduction.full, weights=whole.weights)
    if whole.axes == 2 and (
        grain := default_grain(noisy) * settings.guard if settings.grain is None else settings.grain
    ):
        image = with_grain(image, noisy, grain)
    result = result_of(image, whole, settings, estimate, problems, pictures, check, areas)
    result.metrics.update(width_facts(stars, image))
    return result


def restore(
    pixels: np.ndarray,
    kernel: Kernel,
    settings: Settings,
    *,
    search: bool = False,
    mask: np.ndarray | None = None,
    reference: np.ndarray | None = None,
    areas: Areas = _EVERYWHERE,
    reuse: Findings | None = None,
    source: Source | None = None,
    report: Report = silent,
    **told: Any,
) -> Result:
    """Restores a picture, a volume or a signal. With `search` the kernel is a guess or None. `mask` is what is seen."""
    picture = with_channels(pixels, volume=settings.volume)
    reference = None if reference is None else checked_reference(reference, picture)
    settings = replace(settings, search=(search or settings.vary not in (None, "none")) and settings.search)
    if isinstance(kernel, KernelField) and settings.vary == "none":
        kernel = kernel.middle
    # An off-centre kernel shifts the picture. So all is done under its centred twin, where the result and the input
    # lie on each other and can be blended. Then the whole is shifted, unless a part of the input must stay in place.
    offset = reuse.offset if reuse else ()
    if isinstance(kernel, np.ndarray) and settings.operator != "matrix":
        grey = kernel.mean(2) if kernel.ndim == 3 and not settings.volume else kernel
        offset = tuple(round(by) for by in offset_of(grey))
        kernel = translated(kernel, [-by for by in offset])
    with computing(settings.threads):
        if areas.only is None:
            result = _restored(pixels, kernel, settings, mask, areas, reuse, report, told)
        else:
            result = _restored_in_part(picture, kernel, settings, mask, areas, reuse, report, told)
        image = result.image if result.image.shape == picture.shape else result.image.repeat(3, -1)
        stays = (settings.search and not reuse) or areas.only is not None or (mask is not None and not mask.all())
        offset = () if stays or not any(offset) else offset
        if offset:
            result = replace(result, kernel=translated(result.kernel, offset))
            if np.isfinite(picture).all() and not np.array_equal(image, picture):
                image = _shifted(image, offset)
        result.metrics.update(scores(image, picture, reference))
    if "reusable" in result.metrics:
        result.metrics["reusable"] = stored(replace(result.metrics["reusable"], source=source, offset=offset))
    return replace(result, image=image.reshape(pixels.shape))


def _shifted(image: np.ndarray, offset: tuple[int, ...]) -> np.ndarray:
    """Against the offset. The last row or column is repeated where the blur took the scene out of view."""
    for axis, by in enumerate(offset):
        image = image.take(np.arange(image.shape[axis]) + by, axis, mode="clip")
    return image


def _restored_in_part(
    picture: np.ndarray,
    kernel: Kernel,
    settings: Settings,
    mask: np.ndarray | None,
    areas: Areas,
    reuse: Findings | None,
    report: Report,
    told: dict[str, Any],
) -> Result:
    """All that lies around `areas.only` is unknown to the solve, so nothing of it is drawn in."""
    shape = picture.shape[:-1]
    box, shares = areas.undone(shape)
    if not box.size:  # a region beside it
        box, shares, settings = Box.of(shape), np.zeros(shape), replace(settings, amount=0)
    seen = (shares > 0) & (True if mask is None else mask[box.slices])
    inner = replace(areas, corner=tuple(np.add(areas.corner, box.start).tolist()), page=areas.page or shape)
    kernel = kernel.seen_from(*box.start) if isinstance(kernel, KernelField) else kernel
    result = _restored(picture[box.slices], kernel, settings, None if seen.all() else seen, inner, reuse, report, told)
    believed = np.zeros(shape, np.uint8)
    believed[box.slices] = shares * (255 if result.weights is None else result.weights)
    image = pasted(picture, np.broadcast_to(result.image, picture[box.slices].shape), box, shares)
    field = result.field and result.field.seen_from(-box.start[0], -box.start[1])
    return replace(result, image=image, weights=believed, field=field)
