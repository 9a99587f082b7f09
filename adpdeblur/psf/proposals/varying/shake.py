"""Camera shake with a turn: a cloud of poses from the edges, then one path through it."""

import math

import torch
from torch import Tensor

from adpdeblur.kernels.description import length_of
from adpdeblur.psf.proposals.edges import Recipe
from adpdeblur.psf.proposals.varying.fitting import Fitted, fitted
from adpdeblur.psf.proposals.varying.path import fit_path, path_kernels, poses_of, reach_of, splatted
from adpdeblur.psf.proposals.varying.poses import fit_poses
from adpdeblur.psf.proposals.varying.survey import REACH, Survey
from adpdeblur.psf.proposals.varying.variation import Variation, node_places, on_nodes

_RECIPE = Recipe(33, first_price=2.5, faint=0.06, tolerance=1)
_LEAST_TURN = 0.6  # px in the corners, as a standard deviation
_SCENE = 0.3  # a variance that belongs to the scene and the lens
_POINTS = 120  # of a kernel, the brightest


def turn_evidence(survey: Survey, kernel: Tensor, even: Fitted) -> float:
    """The fall in log(misfit) if the camera turned in step with the one kernel's path. A quick test."""
    shares, order = kernel.flatten().topk(min(_POINTS, int((kernel > 0).sum())))
    shifts = torch.stack([order // len(kernel), order % len(kernel)], 1).float() - len(kernel) // 2
    reach = min(len(kernel) // 2 + 3, REACH - 1)

    def gains(numbers: Tensor) -> Tensor:
        poses = torch.cat([shifts @ numbers[:, None], shifts], 1)
        return survey.spectra.kernel_gains(splatted(poses, shares, survey.places, reach, torch.tensor(0.1)))

    still, turning = (fitted(survey.spectra, gains, torch.zeros(2), even.shared, count) for count in (1, 9))
    return math.log(still.misfit / turning.misfit)


def shake_field(survey: Survey, even: Fitted, factor: int) -> Variation | None:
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
