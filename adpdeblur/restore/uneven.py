"""A signal whose axis has gaps or uneven steps, on the even grid on which it is restored."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from adpdeblur.formats.axis import Grid
from adpdeblur.observation.observation import Variance, full_scale, round_to_type
from adpdeblur.observation.photons import fit_photon_transfer
from adpdeblur.restore.result import Result
from adpdeblur.settings import Settings

_LONGEST_GAP = 2048  # nodes, where the kernel is still to be found


@dataclass(frozen=True)
class OnGrid:
    samples: np.ndarray  # (N,), as they were given
    is_known: np.ndarray  # (N,)
    grid: Grid
    nodes: np.ndarray  # (M, 1), with NaN where nothing was seen
    variance: Variance | None

    @classmethod
    def of(
        cls,
        picture: np.ndarray,
        mask: np.ndarray | None,
        variance: Variance | None,
        grid: Grid,
        kernel: np.ndarray | None,
        settings: Settings,
    ) -> Self:
        """For a signal (N, 1). No light crosses a gap of twice the kernel's length, so none is left longer."""
        samples = picture[:, 0]
        is_known = np.isfinite(samples) if mask is None else np.isfinite(samples) & mask.ravel()
        grid = grid.shorten_gaps(_LONGEST_GAP if kernel is None else 2 * len(kernel))
        if variance is None and not grid.is_whole:
            variance = _estimate_variance(picture, is_known, settings)
        if variance is not None:
            usable = np.where(variance.values[:, 0] > 0, variance.values[:, 0], np.inf)
            variance = variance._replace(values=grid.variance_at_nodes(usable)[:, None])
        return cls(samples, is_known, grid, grid.to_nodes(np.where(is_known, samples, np.nan))[:, None], variance)

    def to_samples(self, result: Result, may_widen: bool) -> Result:
        """The result of the nodes as that of the signal."""
        grid, image = self.grid, self.samples.copy()
        if not np.array_equal(result.image, self.nodes, equal_nan=True):
            restored = grid.to_samples(result.image[:, 0])
            restored = np.where(self.is_known & np.isfinite(restored), restored, self.samples)
            image = restored if may_widen and image.dtype.kind != "f" else round_to_type(restored, image.dtype)
        residual = None if result.residual is None else np.nan_to_num(grid.to_samples(result.residual[:, 0]))[:, None]

        metrics = dict(result.metrics)
        metrics |= {"doubted": 1 - float(self.is_known.mean())}
        if not grid.is_whole:
            metrics["resampled_to"] = abs(grid.step)
            if "found" in metrics:  # its spec counts nodes, which no option does
                metrics["found"]["spec"] = None
        for point in metrics.get("points", []):
            point["x"] = round(float(np.interp(point["x"], grid.places, np.arange(len(image)))), 2)
        return replace(result, image=image[:, None], residual=residual, metrics=metrics)


def _estimate_variance(picture: np.ndarray, is_known: np.ndarray, settings: Settings) -> Variance | None:
    """Before resampling, which would hide the noise from its estimate."""
    if settings.noise is not None:
        return Variance(np.full(picture.shape, max(settings.noise * full_scale(picture.dtype), 1e-30) ** 2))
    gain = 0.0 if settings.noise_model == "white" else settings.gain
    transfer = fit_photon_transfer(picture, is_known, gain, settings.offset)
    if transfer is None:
        return None
    values = torch.from_numpy(np.where(is_known, picture[:, 0], 0).astype(float))[None, None]
    levels = transfer.photons.predict_levels(values, torch.from_numpy(is_known)[None, None].to(values))
    return Variance(transfer.photons.sigma(levels).square().numpy().reshape(-1, 1))
