"""Camera shake with a turn about the lens's axis (Whyte et al. 2010).

A pose is a turn θ and a shift, all in pixels. At a place p, the turn moves the light by θ p⊥. First the picture's edges
give a cloud of poses, with the time that the camera stayed in each. Then a smooth path is threaded through that cloud
and fitted to the local spectra. Being thin, a path is known far more exactly than a cloud.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy  # which loads its parts when they are first used
import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional

from adpdeblur.blind.edges import EdgeOptions, alternate, crop_equations, solve_non_negative
from adpdeblur.blind.local_spectra import REACH, FieldFit, Variation, Windows, arrange_on_nodes, fit_field, node_places
from adpdeblur.blind.patches import Patches
from adpdeblur.blind.polish import Sparsity
from adpdeblur.kernels.description import length_of
from adpdeblur.operators.fourier import fast_length

_LEAST_TURN = 0.6  # px in the corners, as a standard deviation
_SCENE = 0.3  # a variance that belongs to the scene and the lens
_THINNEST = 0.17  # the variance of a point that is shared between pixels
_BRIGHTEST = 120  # of a kernel's weights, for the quick test

# The cloud:
_OPTIONS = EdgeOptions(33, first_penalty=2.5, faint=0.06, tolerance=1)
_LAST_PENALTY = 0.15
_ROUNDS = 5  # at each pyramid level
_STEP = 1.4  # px between one turn and the next, in the corners
_TURNS = 0.25  # of the kernel's size, to each side

# The path:
_WAVES, _SAMPLES, _JOINTS = 9, 64, 16
_UNIT = 4.0  # px. It brings the misfit's curvature by the path near that by the noise
_JERKY, _LONG, _PHASE = 2e-5, 1e-3, 4.0  # the penalties on acceleration, on length and on a wrong phase
_PHASE_WINDOWS = 16
_FIRST_SOFTNESS = 1.0  # px. A thin start has sharp zeros, which hold the path in the nearest minimum
_ROUGH_EVALUATIONS, _EVALUATIONS = 30, 50  # without the phase, which is three quarters of the cost, and then with it
_TIMES = (torch.arange(_SAMPLES) + 0.5) / _SAMPLES
_ORDERS = torch.arange(1, _WAVES)
# A drift and half waves. Each has a mean of zero, so all kernels have their centroid on the origin and nothing bends.
_BASIS = torch.cat([2 * _TIMES[:, None] - 1, torch.sin(torch.pi * _TIMES[:, None] * _ORDERS) / _ORDERS], 1)
_BASIS = _UNIT * (_BASIS - _BASIS.mean(0))


def measure_turn_evidence(windows: Windows, kernel: Tensor, uniform: FieldFit) -> float:
    """A quick test: the log ratio of the misfits if the camera turned in step with the path of one kernel (s, s)."""
    times, order = kernel.flatten().topk(min(_BRIGHTEST, int((kernel > 0).sum())))
    shifts = torch.stack([order // len(kernel), order % len(kernel)], 1).float() - len(kernel) // 2
    reach = min(len(kernel) // 2 + 3, REACH - 1)

    def gains(turn_per_shift: Tensor) -> Tensor:
        poses = torch.cat([shifts @ turn_per_shift[:, None], shifts], 1)
        return windows.spectra.kernel_gains(_splat(poses, times, windows.places, reach, torch.tensor(0.1)))

    still = fit_field(windows.spectra, gains, torch.zeros(2), uniform.shared, evaluations=1)
    turning = fit_field(windows.spectra, gains, torch.zeros(2), uniform.shared, evaluations=9)
    return math.log(still.misfit / turning.misfit)


def fit_shake_field(windows: Windows, uniform: FieldFit, factor: int, bound: float) -> Variation | None:
    """None if the camera hardly turned, or if the misfit does not come below `bound`.

    `uniform` is the single kernel's fit, and `factor` the windows' downsampling.
    """
    noise = min(float((uniform.shared[0] / 2).exp()), 0.02)
    poses, times = _fit_cloud(windows, noise)
    if times @ poses[:, 0].square() < _LEAST_TURN**2:
        return None
    fit = _fit_path(windows, _thread_cloud(poses, times), uniform, bound)
    if fit is None:
        return None
    path = _path_poses(fit.parameters)
    turns = path[:, 0]
    if not turns.std() >= _LEAST_TURN or _reach_of(path) > 1.5 * REACH:
        return None

    whole = windows.observation.box
    kernels = arrange_on_nodes(_path_kernels(fit.parameters, node_places(whole), _reach_of(path), _SCENE))
    lengths = [factor * length_of(kernel) for kernel in kernels[0, ::2, ::2].flatten(0, 1)]
    turn = math.degrees(float(turns.max() - turns.min()) / (math.hypot(*whole.shape) / 2))
    words = f"camera shake with a turn of {turn:.1f}°, from {min(lengths):.0f} to {max(lengths):.0f} px long"
    return Variation("shake", "free-form", kernels, words, fit.misfit)


# The cloud of poses.


@dataclass(frozen=True)
class _Cloud:
    """The time in each pose of a grid. The kernel at a place is a sum of one for each turn, each moved by θ p⊥."""

    weights: Tensor  # (turns, size, size), with no turn and no shift in the middle
    moves: Tensor  # (places, turns, *spectrum): the phases that move each turn's kernel

    @classmethod
    def at(cls, places: Tensor, weights: Tensor) -> "_Cloud":
        side = fast_length(2 * weights.shape[-1], 4)
        turns = _STEP * (torch.arange(len(weights)) - len(weights) // 2)
        down, right = places[:, 1:] * turns, -places[:, :1] * turns
        rows = torch.exp(-2j * math.pi * down[..., None] * torch.fft.fftfreq(side))
        columns = torch.exp(-2j * math.pi * right[..., None] * torch.fft.rfftfreq(side))
        return cls(weights, rows[..., None] * columns[..., None, :])

    @property
    def _grid(self) -> tuple[int, int]:
        return self.moves.shape[-2], self.moves.shape[-2]

    @property
    def kernels(self) -> Tensor:
        size = self.weights.shape[-1]
        kernels = irfft2((self.moves * rfft2(self.weights, s=self._grid)).sum(1))[:, :size, :size]
        return kernels / kernels.sum((1, 2), keepdim=True)

    def refit(self, edge_power: Tensor, cross: Tensor, faint: float) -> "_Cloud":
        turns, size, _ = self.weights.shape
        grid, moves = self._grid, self.moves
        matrices, targets = crop_equations(edge_power, cross, size)
        # Two turns meet through the difference of their angles alone: a convolution along that axis too.
        lags = (matrices[:, None] * moves[:, :1].conj() * moves).sum(0)
        gains = torch.fft.hfft(functional.pad(lags.conj(), (0, 0, 0, 0, 0, 1)), dim=0)
        norm = gains.max().clamp(min=1e-20)
        gains = gains / norm
        target = irfft2((moves.conj() * rfft2(targets, s=grid)[:, None]).sum(0))[:turns, :size, :size] / norm

        def apply(weights: Tensor) -> Tensor:
            return torch.fft.irfftn(gains * torch.fft.rfftn(weights, s=(len(gains), *grid)))[:turns, :size, :size]

        solved = solve_non_negative(apply, target, self.weights, steps=40)
        level = functional.avg_pool3d(solved[None], 3, 1, 1)[0] + solved / 3
        solved = solved * (level > faint * level.max())
        return replace(self, weights=solved / solved.sum()) if solved.max() > 0 else self


def _mean_pose(weights: Tensor) -> Tensor:
    """The turn and the shift, in steps from the grid's middle."""
    sums = [weights.sum(others) for others in ((1, 2), (0, 2), (0, 1))]
    return torch.stack([line @ (torch.arange(len(line)).float() - len(line) // 2) / line.sum() for line in sums])


def _zoom_cloud(weights: Tensor, factor: float, size: int) -> Tensor:
    """Magnifies a cloud's weights about the mean pose, onto the grid for kernels of this size."""
    turns = 2 * math.ceil(_TURNS * size / _STEP) + 1
    for axis, (length, centre) in enumerate(zip((turns, size, size), _mean_pose(weights), strict=True)):
        old = torch.arange(weights.shape[axis]) - weights.shape[axis] // 2 - centre
        new = (torch.arange(length) - length // 2) / factor
        hats = (1 - (new[:, None] - old).abs() * min(factor, 1)).clamp(min=0)
        weights = torch.tensordot(hats, weights, ([1], [axis])).movedim(0, axis)
    return weights / weights.sum()


def _fit_cloud(windows: Windows, noise: float) -> tuple[Tensor, Tensor]:
    """Poses (N, 3) around their mean, and the fraction of the time in each. They grow as in `edges.py`."""
    levels = range(max(2, round(2 * math.log2(_OPTIONS.size / 7))), 0, -1)
    schedule = np.geomspace(_OPTIONS.first_penalty, _LAST_PENALTY, len(levels) * _ROUNDS).reshape(-1, _ROUNDS).tolist()
    weights, last_scale = torch.ones(1, 1, 1), 1.0
    for level, penalties in zip(levels, schedule, strict=True):
        scale = 0.5 ** (level / 2)
        side = 2 * round(_OPTIONS.size * scale / 2) + 1
        small = windows.patches.downsample(scale).periodic(side // 2 + 2)
        start = _Cloud.at(windows.places, _zoom_cloud(weights, scale / last_scale, side))
        *_, cloud = alternate(small, start, penalties, _OPTIONS, noise * scale)
        weights, last_scale = cloud.weights, scale

    indices = weights.nonzero()
    steps = indices - torch.tensor(weights.shape) // 2 - _mean_pose(weights)
    return steps * torch.tensor([_STEP, 1, 1]) / last_scale, weights[weights != 0]


# The path. Its parameters are a softness σ, and then the coefficients (waves, 3) of _BASIS.


def _path_poses(parameters: Tensor) -> Tensor:
    """(_SAMPLES, 3)."""
    return _BASIS @ parameters[1:].view(-1, 3)


def _splat(poses: Tensor, times: Tensor, places: Tensor, reach: int, variance: Tensor) -> Tensor:
    """Kernels (places, 2 reach + 1, 2 reach + 1): a small Gaussian for each pose, weighted by the time in it."""

    def gaussians(centres: Tensor) -> Tensor:
        squares = (centres[..., None] - torch.arange(-reach, reach + 1)).square()
        return (-(squares / (2 * (variance + _THINNEST))).clamp(max=30)).exp()

    turn, down, right = poses.T
    down, right = down + places[:, 1:] * turn, right - places[:, :1] * turn
    rows, columns = gaussians(down), gaussians(right)
    kernels = (rows * (times / (rows.sum(2) * columns.sum(2) + 1e-6))[..., None]).mT @ columns
    return kernels / kernels.sum((1, 2), keepdim=True)


def _path_kernels(parameters: Tensor, places: Tensor, reach: int, less: float = 0.0) -> Tensor:
    """`less` is a variance that is left out."""
    poses = _path_poses(parameters)
    return _splat(poses, torch.ones(_SAMPLES), places, reach, (parameters[0].square() - less).clamp(min=0))


def _reach_of(poses: Tensor) -> int:
    """How far from the origin their kernels go."""
    return int((poses[:, 1:].abs().amax(1) + poses[:, 0].abs()).max()) + 3


def _cluster_poses(poses: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """A few joints and the time near each, by weighted k-means from poses far apart. SciPy's takes no weights."""
    joints = poses[times.argmax()][None]
    for _ in range(min(_JOINTS, len(poses)) - 1):
        furthest = (times.sqrt() * torch.cdist(poses, joints).amin(1).square()).argmax()
        joints = torch.cat([joints, poses[furthest][None]])
    for _ in range(8):
        members = (torch.cdist(joints, poses).argmin(0) == torch.arange(len(joints))[:, None]) * times
        joints = (members @ poses + 1e-9 * joints) / (members.sum(1, keepdim=True) + 1e-9)
    return joints, members.sum(1)


def _thread_cloud(poses: Tensor, times: Tensor) -> Tensor:
    """Poses (_SAMPLES, 3) at even times, along the heaviest line through the cloud's minimum spanning tree."""
    joints, masses = (part.double().numpy() for part in _cluster_poses(poses, times))
    distances = np.linalg.norm(joints[:, None] - joints, axis=2) + 1e-6
    tree = scipy.sparse.csgraph.minimum_spanning_tree(distances).toarray()
    edge_masses = (tree > 0) * (masses[:, None] + masses + 1e-9)
    gathered, before = scipy.sparse.csgraph.shortest_path(edge_masses, directed=False, return_predecessors=True)
    first, last = np.unravel_index((gathered + masses[:, None] + masses).argmax(), gathered.shape)
    line = [int(last)]
    while line[-1] != first:
        line.append(before[first, line[-1]])
    arrivals = (masses[line].cumsum() - masses[line] / 2) / masses[line].sum()
    return torch.tensor(np.stack([np.interp(_TIMES, arrivals, each) for each in joints[line].T], 1)).float()


def _roughness(parameters: Tensor) -> Tensor:
    """The penalty on a path's acceleration and length."""
    jerks = (parameters[4:].view(-1, 3) * _ORDERS[:, None]).square().sum()
    length = (_path_poses(parameters).diff(dim=0).square().sum(1) + 1e-3).sqrt().sum()
    return _JERKY * jerks + _LONG * length


def _fit_path(windows: Windows, poses: Tensor, uniform: FieldFit, bound: float) -> FieldFit | None:
    """Fits a smooth path to the local spectra, from rough poses (_SAMPLES, 3). None unless it misfits below `bound`."""
    spectra = windows.spectra
    poses = poses - poses.mean(0)
    reach = min(_reach_of(poses) + 3, REACH - 1)
    ridge = torch.cat([torch.zeros(1), _ORDERS.square()]).diag()
    waves = torch.linalg.solve(_BASIS.T @ _BASIS + 0.1 * ridge, _BASIS.T @ poses)
    start = torch.cat([torch.tensor([_FIRST_SOFTNESS]), waves.flatten()])

    def gains(parameters: Tensor) -> Tensor:
        return spectra.kernel_gains(_path_kernels(parameters, windows.places, reach))

    rough = fit_field(spectra, gains, start, uniform.shared, _ROUGH_EVALUATIONS, _roughness)
    if rough.misfit >= bound:
        return None

    # A spectrum does not tell a hook from its mirror image. The phase does, in the windows with the most detail.
    rich = uniform.scenes[:, 0].argsort(descending=True)[:_PHASE_WINDOWS]
    sparsity = Sparsity(
        Patches(windows.patches.values[rich], windows.patches.valid[rich]),
        _path_kernels(rough.parameters, windows.places[rich], reach),
        spectra.levels(uniform.scenes[rich], uniform.shared),
    )

    def penalty(parameters: Tensor) -> Tensor:
        return _roughness(parameters) + _PHASE * sparsity(_path_kernels(parameters, windows.places[rich], reach))

    return fit_field(spectra, gains, rough.parameters, rough.shared, _EVALUATIONS, penalty)
