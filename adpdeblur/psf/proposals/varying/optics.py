"""Fields that optics make: a lens that is softer towards its corners, and a plane that leaves the focus."""

from dataclasses import replace

import torch
from torch import Tensor

from adpdeblur.operators.fourier import around_origin
from adpdeblur.psf.proposals.varying.fitting import Fitted, fitted, misfits_of
from adpdeblur.psf.proposals.varying.fringes import fringes, moved
from adpdeblur.psf.proposals.varying.responses import RADII, bell, disks, oval_bells
from adpdeblur.psf.proposals.varying.survey import REACH, Survey
from adpdeblur.psf.proposals.varying.variation import NODES, Variation, node_places, on_nodes

# Variances that belong to the scene, and are not undone. A disk's rings need less allowance than a bell's width.
_SCENE_UNDER_BELL, _SCENE_UNDER_DISK = 0.1, 0.3
_CORNERS = ("top left", "top right", "bottom left", "bottom right")


def _lens(numbers: Tensor, places: Tensor, less: float = 0.0) -> Tensor:
    """Responses. σ along the radius and across it, and a disk's radius, each grow with the squared radius."""
    middle, along, across, radius, curvature = numbers
    squares = places.square().sum(1)
    variances = [((middle + growth * squares).square() - less).clamp(min=0) for growth in (along, across)]
    return oval_bells(places, *variances) * disks(radius + curvature * squares)


def _plane(numbers: Tensor, places: Tensor, less: float = 0.0) -> Tensor:
    """Responses, for σ, the disk's radius in the middle, and its slopes. The radius changes sign at the focus."""
    return bell((numbers[0].square() - less).clamp(min=0)) * disks(numbers[1] + places @ numbers[2:])


def _kernels(responses: Tensor) -> Tensor:
    return on_nodes(around_origin(torch.fft.irfft2(responses), (2 * REACH - 1,) * 2))


def _width(kernel: Tensor) -> float:
    """The diameter of the disk with the same spread."""
    rows, columns = ((torch.arange(size) - size // 2).square() for size in kernel.shape)
    return float(8 * (kernel * (rows[:, None] + columns)).sum() + 1) ** 0.5


def _fit_lens(survey: Survey, start: Tensor, shared: Tensor) -> Fitted:
    return fitted(
        survey.spectra, lambda numbers: survey.spectra.gains(_lens(numbers, survey.places)), start, shared, 20
    )


def lens_field(survey: Survey, even: Fitted, sigma: float, radius: float, factor: int) -> Variation:
    """`sigma` and `radius` are those of the one kernel."""
    fit = _fit_lens(survey, torch.tensor([0.8 * sigma, 0.4 * sigma, 0.4 * sigma, radius, 0]), even.shared)
    kernels = _kernels(_lens(fit.numbers, node_places(survey.observation.box), _SCENE_UNDER_BELL))
    middle, corner = (factor * _width(kernels[0, at, at]) for at in (NODES // 2, 0))
    words = f"a lens that blurs by about {middle:.0f} px in the middle and {corner:.0f} px in the corners"
    if (shifts := fringes(survey)) is not None:
        words += f", with colour fringes of {factor * float(shifts.max() - shifts.min()):.1f} px"
        places, seen, colours = node_places(survey.observation.box), survey.observation, []
        for channel, shift in enumerate(shifts):
            own = Survey(replace(seen, pixels=seen.pixels[..., channel, None]))
            colour = _fit_lens(own, fit.numbers, own.spectra.first_shared) if own.boxes else fit
            colours.append(moved(_lens(colour.numbers, places, _SCENE_UNDER_BELL), shift, places))
        kernels = _kernels(torch.stack(colours))
    return Variation("lens", "gaussian", kernels, words, fit.misfit)


def focus_field(survey: Survey, even: Fitted, factor: int) -> Variation:
    """Rings of zeros make many local minima. So every plane is looked up in each window's misfits by radius."""
    by_radius = misfits_of(survey.spectra, disks(RADII) * bell(torch.tensor(0.25)))
    slopes = torch.linspace(-3, 3, 37)
    slopes = slopes * (1 + slopes.abs())
    planes = torch.cartesian_prod(RADII, slopes, slopes)
    steps = (planes[:, :1] + planes[:, 1:] @ survey.places.T).abs() / RADII[1]
    best = planes[by_radius.log().gather(0, steps.round().long().clamp(max=len(RADII) - 1)).sum(1).argmin()]
    spectra, start = survey.spectra, torch.cat([torch.tensor([0.5]), best])
    fit = fitted(spectra, lambda numbers: spectra.gains(_plane(numbers, survey.places)), start, even.shared, 16)
    places = node_places(survey.observation.box)
    radii = factor * (fit.numbers[1] + places @ fit.numbers[2:]).abs().view(NODES, NODES)
    widest = _CORNERS[int(radii[:: NODES - 1, :: NODES - 1].argmax())]
    words = f"defocus whose radius grows from {radii.min():.1f} px to {radii.max():.1f} px at the {widest}"
    return Variation("focus", "disk", _kernels(_plane(fit.numbers, places, _SCENE_UNDER_DISK)), words, fit.misfit)
