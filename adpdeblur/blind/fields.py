"""Proposals of a field of kernels: a turning camera, a lens, or a plane that leaves the focus."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from adpdeblur.blind.candidates import Candidate, Description
from adpdeblur.blind.kernels import frame_square, zoom_kernel
from adpdeblur.blind.local_spectra import (
    NODES,
    RADII,
    REACH,
    FieldFit,
    LocalSpectra,
    Variation,
    bell,
    disks,
    fit_field,
    misfits_of,
    node_places,
    on_nodes,
    oval_bells,
)
from adpdeblur.blind.parametric import BETTER, CLEAR, kernel_error
from adpdeblur.blind.shake import fit_shake_field, turn_evidence
from adpdeblur.blind.uniform import most_downsampling
from adpdeblur.kernels import describe
from adpdeblur.kernels.fields import KernelField
from adpdeblur.observation.observation import Observation, fill_holes
from adpdeblur.observation.pyramid import downsample, upsample_kernel
from adpdeblur.operators.fourier import around_origin, power, transfer
from adpdeblur.operators.threads import call_in_threads
from adpdeblur.operators.varying import Field

# --- Colour fringes: a lens draws red and blue a little larger or smaller than green.

_SHIFTS = torch.linspace(-5, 5, 101)  # px in the corners
_LOWEST, _HIGHEST = 0.02, 0.16  # cycles a pixel: below, the scene's own colours rule; above, JPEG has removed them
_VISIBLE, _CLEAR = 0.35, 1.01  # px, and the gain in agreement with green


def measure_fringes(survey: LocalSpectra) -> Tensor | None:
    """For each colour, how far it lies outwards of green in the corners. None if that is too little to see."""
    if survey.observation.channels != 3:
        return None
    values = fill_holes(*survey.observation.crops(survey.boxes)).clamp(-100, 100)
    side = values.shape[-1]
    taper = torch.outer(*[torch.hann_window(side)] * 2)
    spectra = torch.fft.rfft2((values - values.mean((2, 3), keepdim=True)) * taper)
    waves = torch.cartesian_prod(torch.fft.fftfreq(side), torch.fft.rfftfreq(side))
    band = (waves.norm(dim=1) > _LOWEST) & (waves.norm(dim=1) < _HIGHEST)
    spectra = spectra.flatten(2)[..., band] * waves[band].norm(dim=1) ** 1.5
    spectra = spectra * (power(spectra).sum(2, keepdim=True) + 1e-12).rsqrt()
    outwards = 2 * math.pi * survey.places @ waves[band].T
    cross = spectra * spectra[:, 1:2].conj()
    phases = _SHIFTS[:, None, None] * outwards
    agreement = torch.einsum("wcf,swf->cs", cross.real, phases.cos()) - torch.einsum(
        "wcf,swf->cs", cross.imag, phases.sin()
    )
    best, places = agreement.max(1)
    shifts = _SHIFTS[places] * (best > _CLEAR * agreement[:, len(_SHIFTS) // 2].abs())
    return shifts if shifts.abs().max() > _VISIBLE else None


def shift_kernels(responses: Tensor, shift: Tensor, places: Tensor) -> Tensor:
    """Responses (places, ...), each moved outwards by its share of `shift`."""
    side = responses.shape[1]
    phases = places[:, :1, None] * torch.fft.fftfreq(side)[:, None] + places[:, 1:, None] * torch.fft.rfftfreq(side)
    return responses * torch.exp(-2j * math.pi * shift * phases)


# --- Fields that optics make: a lens that is softer towards its corners, and a plane that leaves the focus.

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


def _fit_lens(survey: LocalSpectra, start: Tensor, shared: Tensor) -> FieldFit:
    return fit_field(
        survey.spectra, lambda numbers: survey.spectra.gains(_lens(numbers, survey.places)), start, shared, 20
    )


def fit_lens_field(survey: LocalSpectra, even: FieldFit, sigma: float, radius: float, factor: int) -> Variation:
    """`sigma` and `radius` are those of the one kernel."""
    fit = _fit_lens(survey, torch.tensor([0.8 * sigma, 0.4 * sigma, 0.4 * sigma, radius, 0]), even.shared)
    kernels = _kernels(_lens(fit.numbers, node_places(survey.observation.box), _SCENE_UNDER_BELL))
    middle, corner = (factor * _width(kernels[0, at, at]) for at in (NODES // 2, 0))
    words = f"a lens that blurs by about {middle:.0f} px in the middle and {corner:.0f} px in the corners"
    if (shifts := measure_fringes(survey)) is not None:
        words += f", with colour fringes of {factor * float(shifts.max() - shifts.min()):.1f} px"
        places, seen, colours = node_places(survey.observation.box), survey.observation, []
        for channel, shift in enumerate(shifts):
            own = LocalSpectra(replace(seen, pixels=seen.pixels[..., channel, None]))
            colour = _fit_lens(own, fit.numbers, own.spectra.first_shared) if own.boxes else fit
            colours.append(shift_kernels(_lens(colour.numbers, places, _SCENE_UNDER_BELL), shift, places))
        kernels = _kernels(torch.stack(colours))
    return Variation("lens", "gaussian", kernels, words, fit.misfit)


def fit_focus_field(survey: LocalSpectra, even: FieldFit, factor: int) -> Variation:
    """Rings of zeros make many local minima. So every plane is looked up in each window's misfits by radius."""
    by_radius = misfits_of(survey.spectra, disks(RADII) * bell(torch.tensor(0.25)))
    slopes = torch.linspace(-3, 3, 37)
    slopes = slopes * (1 + slopes.abs())
    planes = torch.cartesian_prod(RADII, slopes, slopes)
    steps = (planes[:, :1] + planes[:, 1:] @ survey.places.T).abs() / RADII[1]
    best = planes[by_radius.log().gather(0, steps.round().long().clamp(max=len(RADII) - 1)).sum(1).argmin()]
    spectra, start = survey.spectra, torch.cat([torch.tensor([0.5]), best])
    fit = fit_field(spectra, lambda numbers: spectra.gains(_plane(numbers, survey.places)), start, even.shared, 16)
    places = node_places(survey.observation.box)
    radii = factor * (fit.numbers[1] + places @ fit.numbers[2:]).abs().view(NODES, NODES)
    widest = _CORNERS[int(radii[:: NODES - 1, :: NODES - 1].argmax())]
    words = f"defocus whose radius grows from {radii.min():.1f} px to {radii.max():.1f} px at the {widest}"
    return Variation("focus", "disk", _kernels(_plane(fit.numbers, places, _SCENE_UNDER_DISK)), words, fit.misfit)


# --- Proposals of a field of kernels: a turning camera, a lens, or a plane that leaves the focus.

_SMALLEST, _FEWEST = 200, 9  # side of a picture, and its usable windows
_TURNING, _CERTAIN = 0.04, 1.0  # falls: by a quick test for a turn, and one that no single kernel reaches under a turn
_SOFTEST = 0.6  # σ of a sharp scene's own softness


def _even(survey: LocalSpectra, kernel: Tensor) -> FieldFit:
    spectra = survey.spectra
    response = transfer(kernel, spectra.grid)

    def gains(numbers: Tensor) -> Tensor:
        return spectra.gains(response * bell((_SOFTEST * numbers.sin()).square()))[None]

    return fit_field(spectra, gains, torch.tensor([0.8]), spectra.first_shared, 14)


def _candidate(
    variation: Variation, single: Candidate, even: FieldFit, factor: int, shape: tuple[int, ...]
) -> Candidate:
    kernels = variation.kernels if factor == 1 else upsample_kernel(variation.kernels, factor)
    kernels = kernels / kernels.sum((-2, -1), keepdim=True)
    evidence = single.evidence._replace(
        misfit=variation.misfit, field_log_ratio=math.log(even.misfit / variation.misfit)
    )
    return Candidate(
        Field(kernels, shape),
        Description(variation.kind, variation.words, vary=variation.vary),
        kernel_error(variation.kind, evidence),
        evidence,
        factor,
        single.in_light and variation.vary == "shake",  # a kernel of another kind was no witness
        KernelField(kernels.movedim(0, -1).numpy(), shape, variation.vary),
    )


def propose_fields(observation: Observation, single: Candidate, vary: str, is_motion: bool) -> list[Candidate]:
    """`single` is the one kernel that fits best. Unless a kind was asked for, only fields that fit better."""
    asked, own_factor = vary != "auto", single.factor or 1
    square = frame_square(single.blur.downsample(own_factor).kernel[0].float().clamp(min=0))
    length, width = describe(square.numpy())["extent"]
    factor = max(own_factor, math.ceil(own_factor * length / (REACH - 2)))
    if not asked and (factor > most_downsampling(observation) or (is_motion and single.evidence.log_ratio > _CERTAIN)):
        return []
    small, zoom = downsample(observation, factor), own_factor / factor
    if min(small.box.shape) < _SMALLEST or len((survey := LocalSpectra(small)).boxes) < _FEWEST:
        return []
    kernel = square if zoom == 1 else zoom_kernel(square, zoom, math.ceil(zoom * len(square)) | 1)
    even, radius = _even(survey, kernel), zoom * length / 3**0.5 if single.kind == "disk" else 0.0
    methods = {
        "lens": lambda: fit_lens_field(
            survey, even, 0.8 if radius else max(zoom * width / 12**0.5, 1.0), radius, factor
        ),
        "focus": lambda: fit_focus_field(survey, even, factor),
        "shake": lambda: fit_shake_field(survey, even, factor),
    }
    if asked or not is_motion:
        kinds = [vary] if asked else ["lens", "focus"]
    else:  # a turn is the dearest to search for
        kinds = ["shake"] * (single.evidence.log_ratio < CLEAR / 2 or turn_evidence(survey, kernel, even) > _TURNING)
    found = (each for each in call_in_threads(*(methods[kind] for kind in kinds)) if each)

    def is_better(field: Variation) -> bool:
        """It must owe that to its variation, and not to a better shape of kernel."""
        if is_motion or field.misfit >= BETTER * even.misfit:
            return is_motion and field.misfit < even.misfit
        return field.misfit < BETTER * _even(survey, field.kernels.mean((0, 1, 2)).float()).misfit

    shape = observation.box.shape
    return [_candidate(each, single, even, factor, shape) for each in found if asked or is_better(each)]
