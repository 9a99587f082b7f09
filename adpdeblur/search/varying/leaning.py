"""One shake whose kernel leans and stretches over the picture, as a slight turn, a wide lens or depth make it.

A point u of the kernel lies at A u, where the matrix A is linear in the place and in its squared radius.
"""

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.search.varying.fitting import Fitted, fitted
from adpdeblur.search.varying.path import drawn
from adpdeblur.search.varying.survey import REACH, Survey
from adpdeblur.search.varying.variation import Variation, node_places, on_nodes

_POINTS = 120  # of a kernel, the brightest
_USUAL_SQUARE = 0.35  # of the radius; there the kernel is the one that was found
_STIFFNESS = 0.004
_MOST = 0.6  # of any entry of A − I


def _matrices(numbers: Tensor, places: Tensor) -> Tensor:
    terms = torch.cat([places, places.square().sum(1, keepdim=True) - _USUAL_SQUARE], 1)
    return torch.eye(2) + _MOST * (terms @ numbers.view(3, 4) / _MOST).tanh().view(-1, 2, 2)


def leaning_field(survey: Survey, kernel: Tensor, even: Fitted) -> Variation:
    """Its misfit is the even one's, less the share that leaning removes."""
    shares, order = kernel.flatten().topk(min(_POINTS, int((kernel > 0).sum())))
    points = torch.stack([order // len(kernel), order % len(kernel)]).float() - len(kernel) // 2
    reach = min(len(kernel) // 2 + 4, REACH - 1)

    def gains(numbers: Tensor) -> Tensor:
        moved = (_matrices(numbers, survey.places) @ points).unbind(1)
        return survey.spectra.kernel_gains(drawn(moved, shares, reach, torch.tensor(0.05)))

    upright, leaning = (
        fitted(survey.spectra, gains, torch.zeros(12), even.shared, count, lambda x: _STIFFNESS * x.square().sum())
        for count in (1, 12)
    )
    matrices = _matrices(leaning.numbers, node_places(survey.observation.box))
    return Variation("shake", "free-form", None, "", even.misfit * leaning.misfit / upright.misfit, leanings=matrices)


def leaned(kernel: Tensor, matrices: Tensor) -> Tensor:
    """A field, from a square kernel with its centroid in the middle."""
    wide = functional.pad(kernel.float(), [len(kernel) // 4 + 1] * 4).expand(len(matrices), 1, -1, -1)
    backwards = functional.pad(matrices.flip(1, 2).inverse(), (0, 1))  # a grid has its columns first
    grid = functional.affine_grid(backwards, list(wide.shape), align_corners=True)
    return on_nodes(functional.grid_sample(wide, grid, "bicubic", align_corners=True)[:, 0])
