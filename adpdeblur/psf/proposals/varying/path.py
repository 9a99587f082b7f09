"""A camera's path as a smooth curve through time. Being thin, it is fitted far more exactly than a cloud of poses."""

import numpy as np
import scipy  # which loads its parts when they are first used
import torch
from torch import Tensor

from adpdeblur.psf.patches import Patches
from adpdeblur.psf.proposals.sparsity import Sparsity
from adpdeblur.psf.proposals.varying.fitting import Fitted, fitted
from adpdeblur.psf.proposals.varying.survey import REACH, Survey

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


def splatted(poses: Tensor, shares: Tensor, places: Tensor, reach: int, variance: Tensor) -> Tensor:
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
    return splatted(poses_of(numbers), torch.ones(_SAMPLES), places, reach, (numbers[0].square() - less).clamp(min=0))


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


def fit_path(survey: Survey, poses: Tensor, shares: Tensor, even: Fitted) -> Fitted:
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

    return fitted(spectra, gains, start, even.shared, _EVALUATIONS, price)
