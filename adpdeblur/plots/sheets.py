"""The figures that the commands write."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from adpdeblur.kernels.preview import sections
from adpdeblur.plots.bands import (
    SignalAxis,
    check_band,
    convergence_band,
    field_band,
    kernels_band,
    pictures_band,
    sections_band,
    signal_check_band,
    signals_band,
    stretch_for,
)
from adpdeblur.plots.canvas import Band, Panel, add_scores, colour, label
from adpdeblur.restore.result import Result
from adpdeblur.settings import METHODS


class Subject(NamedTuple):
    """What was restored."""

    pixels: np.ndarray
    reference: np.ndarray | None = None
    is_volume: bool = False
    axis: SignalAxis | None = None


def side_by_side(subject: Subject, results: Mapping[str, Result], weights: np.ndarray | None = None) -> Band:
    panels = [
        Panel(add_scores(label(name), result.metrics), result.image, colour(name)) for name, result in results.items()
    ]
    blurred = Panel(add_scores("input", next(iter(results.values())).metrics, "_input"), subject.pixels)
    if subject.pixels.ndim == 1:
        return signals_band(panels, blurred, subject.reference, subject.axis)
    truth = [] if subject.reference is None else [Panel("reference", subject.reference)]
    shown = [*truth, blurred, *panels]
    if subject.is_volume:
        return sections_band(shown, subject.pixels)
    if any(result.metrics["noise_model"]["kind"] != "white" for result in results.values()):
        stretched = stretch_for(shown)
        shown = [panel._replace(pixels=stretched(panel.pixels)) for panel in shown]
    return pictures_band(shown, shown[len(truth)].pixels, weights)


def kernel_change(subject: Subject, name: str, result: Result, guess: np.ndarray | None = None) -> Band:
    if subject.is_volume:
        first = np.pad(result.first_kernel, (np.subtract(result.kernel.shape, result.first_kernel.shape) // 2)[:, None])
        before, after = (np.sqrt(sections(kernel).clip(0)) for kernel in (first, result.kernel))
        return kernels_band(f"{label(name)}, sections", before, after, colour(name), symbol="√b")
    is_matrix = result.image.ndim == 1 and result.kernel.ndim == 2
    return kernels_band(label(name), result.first_kernel, result.kernel, colour(name), guess, "B" if is_matrix else "b")


def learning_plots(subject: Subject, results: Mapping[str, Result]) -> list[Band]:
    """Convergence and kernels of the ADP methods. Nothing, if none of the results learns a kernel."""
    histories = {name: result.metrics["history"] for name, result in results.items() if name in METHODS}
    kernels = [kernel_change(subject, name, results[name]) for name in histories if name != "fixed"]
    histories = {name: history for name, history in histories.items() if history}
    if kernels and histories:
        return [convergence_band(histories), *kernels]
    return kernels


def restoration_sheet(subject: Subject, method: str, result: Result, guess: np.ndarray | None) -> list[Band]:
    """For `--plots`: before and after, the weights, the kernels, and the convergence."""
    bands = [side_by_side(subject, {method: result}, result.weights), kernel_change(subject, method, result, guess)]
    points, residual = result.metrics.get("points", []), result.residual
    if subject.is_volume and points:
        bands.insert(1, check_band(np.fmax.reduce(subject.pixels), points, None))
    elif subject.pixels.ndim > 1 and not subject.is_volume and (points or residual is not None):
        bands.insert(1, check_band(subject.pixels, points, residual))
    elif residual is not None and result.kernel.ndim == 1:
        axis = subject.axis or SignalAxis(np.arange(len(residual)))
        bands[1] = signal_check_band(residual, result.first_kernel, result.kernel, axis, colour(method))
    if result.field is not None:
        bands.insert(1, field_band(result.field, subject.pixels))
    return [*bands, convergence_band({method: result.metrics["history"]})] if result.metrics["upper_steps"] else bands
