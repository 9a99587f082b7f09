"""A signal's axis, and the even grid on which its blur is a convolution.

Gaps in the axis become unobserved nodes. A blur in the axis's own units needs even steps, so uneven ones are resampled.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

_NEIGHBOURS = 15  # steps, whose median is the usual one at their place
_SKIP = 1.6  # times the usual step, from which rows are missing
_GAP = 6.0  # the same, from which nothing is interpolated
_ASTRAY = 0.5  # of a step, by which rounding may move the positions of an even axis
_DRIFT = 1.25  # the most by which the usual step changes from one sample to the next, as a detector's pixels do
_MOST_NODES = 8  # for each sample


def is_monotonic(values: np.ndarray) -> bool:
    """Whether these could be a signal's times or positions. Rounding may have made neighbours equal."""
    steps = np.diff(values.astype(float))
    if not ((steps >= 0).all() or (steps <= 0).all()):
        return False
    return bool(not steps.any() or np.count_nonzero(steps) > len(steps) / 2)


def is_row_count(values: np.ndarray) -> bool:
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


@dataclass(frozen=True, eq=False)
class Grid:
    """Where the samples of a signal lie among evenly spaced nodes."""

    places: np.ndarray  # (N,), rising from 0, in nodes
    runs: tuple[slice, ...]  # of the samples that no gap parts
    step: float  # from one node to the next in the axis's units, negative if that falls
    sample: float = 1.0  # the usual step between two samples, in nodes
    is_whole: bool = True  # each sample lies on a node

    @classmethod
    def of(cls, positions: np.ndarray, in_axis_units: bool) -> "Grid":
        """For a blur that is the same everywhere in the axis's units, or else in samples."""
        direction = 1.0 if positions[-1] >= positions[0] else -1.0
        rising = direction * (positions.astype(float) - positions[0])
        steps = np.diff(rising)
        usual = _usual_steps(steps)
        runs = _runs_between(steps > _GAP * usual)
        typical = float(np.median(usual))
        if not typical > 0:
            return cls(np.arange(len(positions), dtype=float), (slice(0, len(positions)),), direction)

        # Counted in usual steps, an axis that is even but for missing rows, or that drifts slowly, has whole places.
        counts = np.where(steps > _SKIP * usual, np.rint(steps / usual), 1.0)
        for run in runs:
            if _straying(rising[run], np.arange(run.stop - run.start)) <= _ASTRAY:
                counts[run.start : run.stop - 1] = 1
        places = np.concatenate([[0], np.cumsum(counts)])
        own_steps = [np.ptp(rising[run]) / np.ptp(places[run]) for run in runs if run.stop - run.start > 1]
        is_even = np.ptp(own_steps) < 0.02 * typical and all(
            _straying(rising[run], places[run]) <= _ASTRAY for run in runs
        )
        drifts = np.abs(np.diff(np.log(usual))).max(initial=0, where=_within(runs, len(steps))) < np.log(_DRIFT)
        if is_even:
            return cls(places, runs, direction * float(np.mean(own_steps)))
        if drifts and not in_axis_units:
            return cls(places, runs, direction * typical)

        covered = sum(np.ptp(rising[run]) for run in runs)
        step = max(float(usual.min()), covered / (_MOST_NODES * len(positions)))
        return cls(rising / step, runs, direction * step, typical / step, is_whole=False)

    @property
    def is_plain(self) -> bool:
        """Whether each sample is a node, and each node a sample."""
        return self.is_whole and self.places[-1] == len(self.places) - 1

    def part(self, first: int, count: int) -> "Grid":
        """Of so many samples from that one on."""
        places = self.places[first : first + count]
        ends = [(max(run.start - first, 0), min(run.stop - first, count)) for run in self.runs]
        runs = tuple(slice(start, stop) for start, stop in ends if start < stop)
        return replace(self, places=places - places[0], runs=runs)

    def shorten_gaps(self, most: int) -> "Grid":
        """With about so many nodes in a gap at the most. More than a kernel's length makes no difference."""
        excess = np.zeros(len(self.places))
        for before, after in pairwise(self.runs):
            excess[after.start] = max(np.floor(self.places[after.start] - self.places[before.stop - 1]) - most - 2, 0)
        return replace(self, places=self.places - np.cumsum(excess))

    def to_nodes(self, values: np.ndarray) -> np.ndarray:
        """The values (N,) at the nodes, in float64. Nodes where nothing was measured are NaN."""
        nodes = np.full(round(self.places[-1]) + 1, np.nan)
        if self.is_whole:
            nodes[self.places.astype(int)] = values
            return nodes
        for run in self.runs:
            own = self._nodes_of(run)
            nodes[own] = _interpolate(self.places[run], values[run], own)
        return nodes

    def to_samples(self, nodes: np.ndarray) -> np.ndarray:
        """Undoes `to_nodes`."""
        if self.is_whole:
            return nodes[self.places.astype(int)]
        values = np.empty(len(self.places))
        for run in self.runs:
            own = self._nodes_of(run)
            values[run] = _interpolate(own, nodes[own], self.places[run])
        return values

    def variance_at_nodes(self, variance: np.ndarray) -> np.ndarray:
        """From each sample's (N,). Nodes that share a sample share its weight too. Unobserved ones get infinity."""
        if self.is_whole:
            return np.nan_to_num(self.to_nodes(variance), nan=np.inf, posinf=np.inf)
        nodes = np.full(round(self.places[-1]) + 1, np.inf)
        for run in self.runs:
            own, places = self._nodes_of(run), self.places[run]
            widths = np.gradient(places).clip(1) if len(places) > 1 else 1
            weights = np.interp(own, places, 1 / (variance[run] * widths))
            nodes[own] = np.divide(1, weights, out=np.full(len(own), np.inf), where=weights > 0)
        return nodes

    def _nodes_of(self, run: slice) -> np.ndarray:
        return np.arange(round(self.places[run.start]), round(self.places[run.stop - 1]) + 1)


def _usual_steps(steps: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    usual = ndimage.median_filter(steps, _NEIGHBOURS, mode="mirror")
    return np.where(usual > 0, usual, np.median(steps))


def _runs_between(is_gap: np.ndarray) -> tuple[slice, ...]:
    """`is_gap` is of the steps, which are one fewer than the samples."""
    return tuple(slice(*ends) for ends in pairwise([0, *(np.flatnonzero(is_gap) + 1).tolist(), len(is_gap) + 1]))


def _within(runs: tuple[slice, ...], steps: int) -> np.ndarray:
    """For each pair of neighbouring steps, whether it lies far enough from a gap to have a usual step of its own."""
    is_within = np.ones(max(steps - 1, 0), bool)
    for run in runs[1:]:
        is_within[max(run.start - 3, 0) : run.start + 1] = False
    return is_within


def _straying(positions: np.ndarray, places: np.ndarray) -> float:
    """How far the positions lie from a straight line over the places, in steps."""
    if len(places) < 3:
        return 0.0
    step, start = np.polyfit(places, positions, 1)
    return float(np.abs(positions - start - step * places).max() / step)


def _interpolate(places: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """By Akima's cubics, which do not ring where samples crowd. NaN stays where it is nearest."""
    from scipy.interpolate import Akima1DInterpolator

    is_known = np.isfinite(values)
    distinct, first = np.unique(places[is_known], return_index=True)
    known = values[is_known][first].astype(float)
    if len(known) < 3:
        return np.interp(wanted, places, values)
    smooth = Akima1DInterpolator(distinct, known, method="makima")(np.clip(wanted, distinct[0], distinct[-1]))
    return np.where(np.interp(wanted, places, is_known) >= 0.5, smooth, np.nan)
