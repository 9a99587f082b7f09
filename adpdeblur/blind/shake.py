"""Camera shake with a turn: a cloud of poses from the edges, then one path through it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # which loads its parts when they are first used
import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn import functional

from adpdeblur.blind.edges import Recipe, alternate, short_equations, solve_non_negative
from adpdeblur.blind.free_form import Sparsity
from adpdeblur.blind.local_spectra import REACH, FieldFit, LocalSpectra, Variation, fit_field, node_places, on_nodes
from adpdeblur.blind.spectrum import Patches
from adpdeblur.kernels.description import length_of
from adpdeblur.operators.fourier import fast_length

# --- A camera's path as a smooth curve through time. Being thin, it is fitted far more exactly than a cloud of poses.

_WAVES, _SAMPLES, _JOINTS = 9, 64, 16
_THINNEST = 0.17  # variance of a point that is shared between pixels
_UNIT = 4.0  # px. It brings the misfit's curvature by the path near that by the noise
_JERKY, _LONG, _PHASE = 2e-5, 1e-3, 4.0  # the prices of acceleration, of length and of a wrong phase
_PHASE_WINDOWS = 16
_FIRST_SOFTNESS = 1.0  # px. A thin start has sharp zeros, which hold the path in the nearest minimum
_EVALUATIONS = 90  # with half as many, where the fit ends depends on rounding
_TIMES = (torch.arange(_SAMPLES) + 0.5) / _SAMPLES
_ORDERS = torch.arange(1, _WAVES)
# A drift and half waves. Each has a mean of zero, so all kernels have their centroid on the origin and nothing bends.
_BASIS = torch.cat([2 * _TIMES[:, None] - 1, torch.sin(torch.pi * _TIMES[:, None] * _ORDERS) / _ORDERS], 1)
_BASIS = _UNIT * (_BASIS - _BASIS.mean(0))


def poses_of(numbers: Tensor) -> Tensor:
    """(times, 3): the turn, in pixels at the corners, and the shift. The first number is the softness."""
    return _BASIS @ numbers[1:].view(-1, 3)


def splat(poses: Tensor, shares: Tensor, places: Tensor, reach: int, variance: Tensor) -> Tensor:
    """The kernel at each place, for these shares of the time in these poses."""
    turn, down, right = poses.T
    rows, columns = (
        (
            -((line[..., None] - torch.arange(-reach, reach + 1)).square() / (2 * (variance + _THINNEST))).clamp(max=30)
        ).exp()
        for line in (down + places[:, 1:] * turn, right - places[:, :1] * turn)
    )
    kernels = (rows * (shares / (rows.sum(2) * columns.sum(2) + 1e-6))[..., None]).mT @ columns
    return kernels / kernels.sum((1, 2), keepdim=True)


def path_kernels(numbers: Tensor, places: Tensor, reach: int, less: float = 0.0) -> Tensor:
    """`less` is a variance that is left out."""
    return splat(poses_of(numbers), torch.ones(_SAMPLES), places, reach, (numbers[0].square() - less).clamp(min=0))


def reach_of(poses: Tensor) -> int:
    return int((poses[:, 1:].abs().amax(1) + poses[:, 0].abs()).max()) + 3


def _joints(poses: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """By k-means, from poses that are far from each other; and their shares."""
    joints = poses[shares.argmax()][None]
    for _ in range(min(_JOINTS, len(poses)) - 1):
        joints = torch.cat(
            [joints, poses[(shares.sqrt() * torch.cdist(poses, joints).amin(1).square()).argmax()][None]]
        )
    for _ in range(8):
        members = (torch.cdist(joints, poses).argmin(0) == torch.arange(len(joints))[:, None]) * shares
        joints = (members @ poses + 1e-9 * joints) / (members.sum(1, keepdim=True) + 1e-9)
    return joints, members.sum(1)


def _threaded(poses: Tensor, shares: Tensor) -> Tensor:
    """(times, 3): the heaviest line through the shortest tree that joins a cloud."""
    joints, masses = (part.double().numpy() for part in _joints(poses, shares))
    tree = scipy.sparse.csgraph.minimum_spanning_tree(np.linalg.norm(joints[:, None] - joints, axis=2) + 1e-6).toarray()
    gathered, before = scipy.sparse.csgraph.shortest_path(
        (tree > 0) * (masses[:, None] + masses + 1e-9), directed=False, return_predecessors=True
    )
    first, last = np.unravel_index((gathered + masses[:, None] + masses).argmax(), gathered.shape)
    line = [int(last)]
    while line[-1] != first:
        line.append(before[first, line[-1]])
    times = (masses[line].cumsum() - masses[line] / 2) / masses[line].sum()
    return torch.tensor(np.stack([np.interp(_TIMES, times, each) for each in joints[line].T], 1)).float()


def fit_path(survey: LocalSpectra, poses: Tensor, shares: Tensor, even: FieldFit) -> FieldFit:
    """From a cloud of poses."""
    line = _threaded(poses, shares)
    ridge = torch.cat([torch.zeros(1), _ORDERS.square()]).diag()
    waves = torch.linalg.solve(_BASIS.T @ _BASIS + 0.1 * ridge, _BASIS.T @ (line - line.mean(0)))
    spectra, reach = survey.spectra, min(reach_of(line - line.mean(0)) + 3, REACH - 1)

    def gains(numbers: Tensor) -> Tensor:
        return spectra.kernel_gains(path_kernels(numbers, survey.places, reach))

    start = torch.cat([torch.tensor([_FIRST_SOFTNESS]), waves.flatten()])
    # A spectrum does not tell a hook from its mirror image. The phase does, in the windows with the most detail.
    rich = even.scenes[:, 0].argsort(descending=True)[:_PHASE_WINDOWS]
    first, levels = path_kernels(start, survey.places[rich], reach), spectra.levels(even.scenes[rich], even.shared)
    sparsity = Sparsity(Patches(survey.patches.values[rich], survey.patches.valid[rich]), first, levels)
    whitened = sparsity.whitened(first, levels)

    def price(numbers: Tensor) -> Tensor:
        jerks = (numbers[4:].view(-1, 3) * _ORDERS[:, None]).square().sum()
        length = (poses_of(numbers).diff(dim=0).square().sum(1) + 1e-3).sqrt().sum()
        phase = sparsity(whitened, path_kernels(numbers, survey.places[rich], reach))
        return _JERKY * jerks + _LONG * length + _PHASE * phase

    return fit_field(spectra, gains, start, even.shared, _EVALUATIONS, price)


# --- Camera shake with a turn about the lens's axis.
#
# The unknown is how long the camera stayed in each pose: a turn θ and a shift (Whyte et al. 2010). At a place p, a turn
# moves the light by θ p⊥. So the kernel there is a sum of one kernel for each turn, each moved by that much.

_STEP = 1.4  # px between one turn and the next, in the corners
_TURNS = 0.25  # of the kernel's size, to each side
_ROUNDS = 5
_LAST_PRICE = 0.15


@dataclass(frozen=True)
class Poses:
    weights: Tensor  # (turns, size, size), with no turn and no shift in the middle
    places: Tensor

    @property
    def size(self) -> int:
        return self.weights.shape[-1]

    @property
    def _grid(self) -> tuple[int, ...]:
        return (fast_length(2 * self.size, 4),) * 2

    @property
    def mean(self) -> Tensor:
        """The turn and the shift, in steps from the middle."""
        sums = [self.weights.sum(others) for others in ((1, 2), (0, 2), (0, 1))]
        return torch.stack([line @ (torch.arange(len(line)).float() - len(line) // 2) / line.sum() for line in sums])

    @cached_property
    def _moves(self) -> Tensor:
        """(places, turns, ...): the phases that move each turn's kernel."""
        turns = _STEP * (torch.arange(len(self.weights)) - len(self.weights) // 2)
        down, right = self.places[:, 1:] * turns, -self.places[:, :1] * turns
        rows, columns = (
            torch.exp(-2j * math.pi * shift[..., None] * frequencies(self._grid[0]))
            for shift, frequencies in ((down, torch.fft.fftfreq), (right, torch.fft.rfftfreq))
        )
        return rows[..., None] * columns[..., None, :]

    @property
    def kernels(self) -> Tensor:
        kernels = irfft2((self._moves * rfft2(self.weights, s=self._grid)).sum(1))[:, : self.size, : self.size]
        return kernels / kernels.sum((1, 2), keepdim=True)

    def cloud(self) -> tuple[Tensor, Tensor]:
        """The poses (N, 3) in pixels around their mean, and their shares of the time."""
        steps = self.weights.nonzero()
        poses = steps - torch.tensor(self.weights.shape) // 2 - self.mean
        return poses * torch.tensor([_STEP, 1, 1]), self.weights[*steps.T]

    def refitted(self, edge_power: Tensor, cross: Tensor, faint: float) -> "Poses":
        size, grid, moves = self.size, self._grid, self._moves
        matrices, targets = short_equations(edge_power, cross, size)
        # Two turns meet through the difference of their angles alone: a convolution along that axis too.
        lags = (matrices[:, None] * moves[:, :1].conj() * moves).sum(0)
        gains = torch.fft.hfft(functional.pad(lags.conj(), (0, 0, 0, 0, 0, 1)), dim=0)
        norm, space = gains.max().clamp(min=1e-20), (len(gains), *grid)
        gains, inside = gains / norm, np.s_[: len(self.weights), :size, :size]
        target = irfft2((moves.conj() * rfft2(targets, s=grid)[:, None]).sum(0))[inside] / norm
        solved = solve_non_negative(
            lambda w: torch.fft.irfftn(gains * torch.fft.rfftn(w, s=space))[inside], target, self.weights, 40
        )
        level = functional.avg_pool3d(solved[None], 3, 1, 1)[0] + solved / 3
        solved = solved * (level > faint * level.max())
        return self._with(solved / solved.sum()) if solved.max() > 0 else self

    def _with(self, weights: Tensor) -> "Poses":
        poses = Poses(weights, self.places)
        poses.__dict__["_moves"] = self._moves
        return poses

    def resized(self, factor: float, size: int) -> "Poses":
        """Magnified about the mean pose."""
        weights = self.weights
        for axis, (length, centre) in enumerate(zip((_turns(size), size, size), self.mean, strict=True)):
            old = torch.arange(weights.shape[axis]) - weights.shape[axis] // 2 - centre
            new = (torch.arange(length) - length // 2) / factor
            shares = (1 - (new[:, None] - old).abs() * min(factor, 1)).clamp(min=0)
            weights = torch.tensordot(shares, weights, ([1], [axis])).movedim(0, axis)
        return Poses(weights / weights.sum(), self.places)


def _turns(size: int) -> int:
    return 2 * math.ceil(_TURNS * size / _STEP) + 1


def fit_poses(patches: Patches, places: Tensor, recipe: Recipe, noise: float, finest: int = 0) -> tuple[Tensor, Tensor]:
    """A cloud of poses, grown from a point as `edges.py` grows a kernel."""
    poses, scale = Poses(torch.ones(1, 1, 1), places), 1.0
    levels = range(max(2, round(2 * math.log2(recipe.size / 7))), finest - 1, -1)
    schedule = np.geomspace(recipe.first_price, _LAST_PRICE, len(levels) * _ROUNDS).reshape(-1, _ROUNDS).tolist()
    for level, prices in zip(levels, schedule, strict=True):
        factor = 0.5 ** (level / 2)
        side = 2 * round(recipe.size * factor / 2) + 1
        small = patches.downsample(factor).periodic(side // 2 + 2)
        *_, poses = alternate(small, poses.resized(factor / scale, side), prices, recipe, noise * factor)
        scale = factor
    cloud, shares = poses.cloud()
    return cloud / scale, shares


# --- Camera shake with a turn: a cloud of poses from the edges, then one path through it.

_RECIPE = Recipe(33, first_price=2.5, faint=0.06, tolerance=1)
_LEAST_TURN = 0.6  # px in the corners, as a standard deviation
_SCENE = 0.3  # a variance that belongs to the scene and the lens
_POINTS = 120  # of a kernel, the brightest


def turn_evidence(survey: LocalSpectra, kernel: Tensor, even: FieldFit) -> float:
    """The fall in log(misfit) if the camera turned in step with the one kernel's path. A quick test."""
    shares, order = kernel.flatten().topk(min(_POINTS, int((kernel > 0).sum())))
    shifts = torch.stack([order // len(kernel), order % len(kernel)], 1).float() - len(kernel) // 2
    reach = min(len(kernel) // 2 + 3, REACH - 1)

    def gains(numbers: Tensor) -> Tensor:
        poses = torch.cat([shifts @ numbers[:, None], shifts], 1)
        return survey.spectra.kernel_gains(splat(poses, shares, survey.places, reach, torch.tensor(0.1)))

    still, turning = (fit_field(survey.spectra, gains, torch.zeros(2), even.shared, count) for count in (1, 9))
    return math.log(still.misfit / turning.misfit)


def fit_shake_field(survey: LocalSpectra, even: FieldFit, factor: int) -> Variation | None:
    """None if the camera hardly turned."""
    noise = min(float((even.shared[0] / 2).exp()), 0.02)
    poses, shares = fit_poses(survey.patches, survey.places, _RECIPE, noise, finest=1)
    if shares @ poses[:, 0].square() < _LEAST_TURN**2:
        return None
    fit, whole = fit_path(survey, poses, shares, even), survey.observation.box
    path = poses_of(fit.numbers)
    if not path[:, 0].std() >= _LEAST_TURN or reach_of(path) > 1.5 * REACH:
        return None
    kernels = on_nodes(path_kernels(fit.numbers, node_places(whole), reach_of(path), _SCENE))
    lengths = [factor * length_of(kernel) for kernel in kernels[0, ::2, ::2].flatten(0, 1)]
    turn = math.degrees(float(path[:, 0].max() - path[:, 0].min()) / (math.hypot(*whole.shape) / 2))
    words = f"camera shake with a turn of {turn:.1f}°, from {min(lengths):.0f} to {max(lengths):.0f} px long"
    return Variation("shake", "free-form", kernels, words, fit.misfit)
