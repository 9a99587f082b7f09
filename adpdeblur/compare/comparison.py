"""Several methods on one input, with one noise level and one way of scoring."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from adpdeblur.bilevel.problem import History
from adpdeblur.compare.classical import BASELINES
from adpdeblur.compare.methods import contender_settings
from adpdeblur.errors import InputError
from adpdeblur.formats.header import NO_HEADER
from adpdeblur.observation.layout import check_reference, kernel_array, kernel_planes, with_channels
from adpdeblur.observation.noise import calibrate_noise
from adpdeblur.observation.observation import Noise, Observation, Scale
from adpdeblur.observation.photons import estimate_photons
from adpdeblur.operators.blur import Uniform
from adpdeblur.pipeline import restore
from adpdeblur.progress import Progress, Report, silent
from adpdeblur.restore.judging import blend
from adpdeblur.restore.metrics import build_facts, doubt_facts, noise_facts, refinement_facts
from adpdeblur.restore.model import Refinement
from adpdeblur.restore.photometry import measure_flux
from adpdeblur.restore.result import Result
from adpdeblur.restore.runtime import choose_device, computing
from adpdeblur.restore.scores import scores
from adpdeblur.settings import Settings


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
    """Runs the methods one after another, so that each has the machine to itself.

    `names` are those of `compare.methods`, and the other arguments those of `pipeline.restore`. Metrics gain `seconds`.
    """
    if (pixels.ndim == 1 or settings.volume) and "guided" in names:
        raise InputError("--methods guided needs a picture: leave it out for a 1D signal or a volume.")
    results = {}
    for name in names:

        def named(progress: Progress, name: str = name) -> None:
            report(replace(progress, stage=f"{name}: {progress.stage}"))

        started = time.perf_counter()
        if name in BASELINES:
            named(Progress("restoring"))
            results[name] = _run_classical(name, pixels, kernel, settings, mask, reference)
        else:
            own = contender_settings(name, settings)
            results[name] = restore(pixels, kernel, own, mask=mask, reference=reference, report=named)
        results[name].metrics.pop("reusable", None)
        results[name].metrics["seconds"] = round(time.perf_counter() - started, 3)
    return results


def _even_noise(noise: Noise, values: Tensor) -> tuple[float, float]:
    """σ over the whole picture, and the level without light, from which Richardson-Lucy counts."""
    photons = noise.photons
    if not photons:
        return noise.sigma, 0.0
    sigma = float(photons.sigma(values.mean()))
    return sigma, max(photons.offset, float(values.min()) - 3 * sigma)


def _run_classical(
    name: str,
    pixels: np.ndarray,
    kernel: np.ndarray,
    settings: Settings,
    mask: np.ndarray | None,
    reference: np.ndarray | None,
) -> Result:
    """With the metrics of `restore`. There is no upper level, so there is no loss and no history."""
    picture = with_channels(pixels, volume=settings.volume)
    reference = None if reference is None else check_reference(reference, picture)
    seen = None if mask is None else mask.reshape(picture.shape[:-1])
    with computing(settings.threads):
        planes, history = kernel_planes(kernel, picture), History()
        observation = Observation(picture, Scale.of(picture, settings.linear), seen)
        photons = estimate_photons(picture, seen, NO_HEADER, replace(settings, regulariser=None))
        if photons:
            observation = observation.counting(photons)
        else:
            observation = calibrate_noise(observation, Uniform(planes), settings.noise)
        values, weights = (part.to(choose_device(settings.device)) for part in observation.crops([observation.box]))
        sigma, dark = _even_noise(observation.noise, values)
        restored, history.lower_iterations = BASELINES[name](values - dark, weights, planes.to(values), sigma)
        image = blend(picture, [observation.to_pixels(observation.box, restored[0] + dark)], None, settings.amount)
    metrics = {
        "warnings": [],
        **dict.fromkeys(("outcome", "expected_gain", "confidence", "verdict")),
        "flux": measure_flux(image, replace(observation, photons=photons)),
        "regulariser": None,
        "upper_kernel": None,
        **build_facts(),
        "shrunk_by": 1,
        **noise_facts(observation),
        **doubt_facts(observation, None),
        **refinement_facts(planes, Refinement(Uniform(planes), history=history)),
        **scores(image, picture, reference),
    }
    return Result(image.reshape(pixels.shape), kernel_array(planes), metrics, kernel_array(planes))
