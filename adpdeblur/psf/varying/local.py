"""A blur in part of the picture: a moving subject, or what lies behind the one in focus."""

import math

import numpy as np
import torch
from torch import Tensor

from adpdeblur.estimate.blur_map import blur_map
from adpdeblur.estimate.box import Box
from adpdeblur.estimate.observation import Observation
from adpdeblur.kernels import shapes
from adpdeblur.operators.fourier import transfer
from adpdeblur.psf import candidates
from adpdeblur.psf.choice import Choice, choose
from adpdeblur.psf.families import Spectra, point
from adpdeblur.psf.patches import Patches, choose_patches
from adpdeblur.psf.varying.fitting import Fitted, misfits_of, typical
from adpdeblur.psf.varying.responses import DISTANCE, LAGS, RADII, bell, disks
from adpdeblur.psf.varying.survey import REACH, Survey
from adpdeblur.psf.varying.variation import Variation

_LIMIT = REACH + 1
_DECIDED, _FEWEST = 0.35, 2  # the difference in log(misfit) at which a window has made up its mind, and how many must
_SMALLEST_RADIUS, _SHORTEST, _STREAKS = 2, 4.5, 3
_SURE = 0.5  # the confidence in a local blur from which it is taken
_NEARLY_ALL = 0.9  # of the picture: then the windows that looked sharp were only empty
_SOFTNESS = torch.tensor(0.25)


def _streaks(survey: Survey) -> Tensor:
    """Responses for the deepest troughs of the windows' cepstra. In a logarithm, sharp windows do not fill them in."""
    spectra = survey.spectra
    gains = spectra.gains(bell(_SOFTNESS))[None]
    cepstra = spectra.cepstra(gains, spectra.scenes(gains, spectra.first_shared, steps=3), spectra.first_shared)
    for axis in (1, 2):
        cepstra = 2 * cepstra + cepstra.roll(1, axis) + cepstra.roll(-1, axis)
    depth = cepstra.clamp(max=0).square().mean(0) * DISTANCE * (DISTANCE > _SHORTEST) * (LAGS >= 0)
    responses = []
    for _ in range(_STREAKS):
        down, right = (float(LAGS[at]) for at in divmod(int(depth.argmax()), len(depth)))
        depth = depth * (torch.hypot(LAGS[:, None] - down, LAGS - right) > 3)
        streak = shapes.streak(math.hypot(down, right) + 0.5, math.degrees(math.atan2(-down, right)))
        responses.append(transfer(torch.from_numpy(streak).float(), spectra.grid).real)
    return torch.stack(responses)


def divided(survey: Survey, even: Fitted, by_radius: Tensor, kernel: Tensor) -> tuple[Tensor, float] | None:
    """The windows that one blur explains while others are sharp, and the misfit if each takes the better of the two."""
    radii = RADII >= _SMALLEST_RADIUS
    radius = RADII[radii][(by_radius[0] - by_radius[radii]).clamp(min=0).sum(1).argmax()]
    found = transfer(kernel, survey.spectra.grid).abs()
    responses = torch.cat([disks(torch.stack([0 * radius, radius])), _streaks(survey), found[None]])
    responses = torch.cat([responses[:1], responses * bell(_SOFTNESS)])
    crisp, soft, *blurred = misfits_of(survey.spectra, responses)
    sharp = crisp.minimum(soft)
    best = min(blurred, key=lambda misfits: typical(misfits.minimum(sharp)))
    leads = (sharp / best).log()
    if min((leads > _DECIDED).sum(), (leads < -_DECIDED).sum()) < _FEWEST:
        return None
    return leads > _DECIDED, even.misfit * typical(best.minimum(sharp)) / typical(
        blurred[-1] if len(kernel) > 1 else sharp
    )


def _chosen(patches: Patches, kernel: Tensor) -> Choice | None:
    spectra = Spectra(patches, _LIMIT, resolution=64)
    if not spectra.shows_detail():
        return None
    found = [candidates.fixed("none", point(), spectra, "identity"), *candidates.from_families(spectra, None)]
    found = [each for each in found if each.length < _LIMIT - 2]  # a fit that ran into its bound has measured nothing
    choice = choose([*found, candidates.free_form(kernel, spectra)] if len(kernel) > 5 else found, patches)
    return choice if choice.best.length >= _SHORTEST else None  # a scene's own softness differs by as much


def sharp_places(blurred: np.ndarray, whole: Box) -> np.ndarray:
    return (blurred < 128).repeat(2, 0).repeat(2, 1)[whole.slices]


def partial_map(observation: Observation, kernel: Tensor) -> np.ndarray | None:
    """Where the kernel acts, unless that is nearly everywhere."""
    blurred = blur_map(observation, kernel)
    return None if (blurred > 127).mean() > _NEARLY_ALL else blurred


def local_field(survey: Survey, windows: Tensor, misfit: float, kernel: Tensor) -> Variation | None:
    """The kernel of those windows gives a map, whose blurred part gives a better kernel and so a better map."""
    observation, patches = survey.observation, survey.patches
    if not (first := _chosen(Patches(patches.values[windows], patches.valid[windows]), kernel)):
        return None
    if (rough := partial_map(observation, first.best.square)) is None:
        return None
    seen = observation.without(sharp_places(rough, observation.box))
    if not (choice := _chosen(choose_patches(seen, _LIMIT), kernel)) or choice.confidence < _SURE:
        return None
    square = choice.best.square
    if (blurred := partial_map(observation, square)) is None:
        return None
    return Variation("local", choice.best.kind, square[None, None, None].double(), "", misfit, blurred, choice)
