"""Several methods on one input, with one noise level and one way of scoring."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from adpdeblur.bilevel.outcome import History, Stop
from adpdeblur.compare.baselines import BASELINES
from adpdeblur.compare.methods import contender_settings
from adpdeblur.errors import InputError
from adpdeblur.estimate.levels import Scale
from adpdeblur.estimate.observation import Noise, Observation
from adpdeblur.operators.blur import Uniform
from adpdeblur.progress import Progress, Report, silent
from adpdeblur.restore.blending import blended
from adpdeblur.restore.counting import Counting, counted
from adpdeblur.restore.hardware import choose_device, computing
from adpdeblur.restore.layout import checked_reference, kernel_array, kernel_planes, with_channels
from adpdeblur.restore.learning.plan import Learned
from adpdeblur.restore.metrics import build_facts, doubt_facts, learning_facts, noise_facts, scores
from adpdeblur.restore.observing import with_noise
from adpdeblur.restore.photometry import flux_of
from adpdeblur.restore.pipeline import restore
from adpdeblur.restore.result import Result
from adpdeblur.restore.settings import Settings
from adpdeblur.restore.tiling.finishing import finished


def compare(
    pixels: np.ndarray,
    kernel: np.ndarray,
    settings: Settings,
    names: Sequence[str],
    *,
    mask: np.ndarray | None = None,
    reference: np.ndarray | None = None,
    report: Report = silent,
) -> dict[str, Result]:
    """Runs the methods one after another, so that each has the machine to itself. Metrics gain `seconds`."""
    if (pixels.ndim == 1 or settings.volume) and "guided" in names:
        raise InputError("--methods guided needs a picture: leave it out for a 1D signal or a volume.")
    results = {}
    for name in names:

        def named(progress: Progress, name: str = name) -> None:
            report(replace(progress, stage=f"{name}: {progress.stage}"))

        started = time.perf_counter()
        if name in BASELINES:
            named(Progress("restoring"))
            results[name] = _classical(name, pixels, kernel, settings, mask, reference)
        else:
            own = contender_settings(name, settings)
            results[name] = restore(pixels, kernel, own, mask=mask, reference=reference, report=named)
        results[name].metrics.pop("reusable", None)
        results[name].metrics["seconds"] = round(time.perf_counter() - started, 3)
    return results


def _even_noise(noise: Noise, values: Tensor) -> tuple[float, float]:
    """σ over the whole picture, and the level without light, from which Richardson-Lucy counts."""
    if not (photons := noise.photons):
        return noise.sigma, 0.0
    sigma = float(photons.sigma(values.mean()))
    return sigma, max(photons.offset, float(values.min()) - 3 * sigma)


def _classical(
    name: str,
    pixels: np.ndarray,
    kernel: np.ndarray,
    settings: Settings,
    mask: np.ndarray | None,
    reference: np.ndarray | None,
) -> Result:
    """With the metrics of `restore`. There is no upper level, so there is no loss and no history."""
    picture = with_channels(pixels, volume=settings.volume)
    reference = None if reference is None else checked_reference(reference, picture)
    seen = None if mask is None else mask.reshape(picture.shape[:-1])
    with computing(settings.threads):
        planes, history = kernel_planes(kernel, picture), History()
        observation = Observation(picture, Scale.of(picture, settings.linear), seen)
        photons = counted(picture, seen, replace(settings.part(Counting), regulariser=None))
        observation = (
            observation.counting(photons) if photons else with_noise(observation, Uniform(planes), settings.noise)
        )
        values, weights = (part.to(choose_device(settings.device)) for part in observation.crops([observation.box]))
        sigma, dark = _even_noise(observation.noise, values)
        restored, history.lower_iterations = BASELINES[name](values - dark, weights, planes.to(values), sigma)
        image = blended(picture, [finished(observation, observation.box, restored[0] + dark)], None, settings.amount)
    metrics = {
        "warnings": [],
        **dict.fromkeys(("expected_gain", "confidence", "verdict")),
        "flux": flux_of(image, replace(observation, photons=photons)),
        "regulariser": None,
        "upper_kernel": None,
        **build_facts(),
        "shrunk_by": 1,
        **noise_facts(observation),
        **doubt_facts(observation, None),
        **learning_facts(planes, Learned(Uniform(planes), Stop.FIXED, False, None), history),
        **scores(image, picture, reference),
    }
    return Result(image.reshape(pixels.shape), kernel_array(planes), metrics, kernel_array(planes))
