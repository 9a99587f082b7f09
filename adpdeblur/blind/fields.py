"""Proposals of a field of kernels: a lens with soft corners, a plane that leaves the focus, or a turning camera.

Each is fitted to the local spectra, and compared with the best single kernel. The turn is in `shake.py`.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from adpdeblur.blind.candidates import Candidate, Description
from adpdeblur.blind.fits import BETTER, CLEAR, expect_kernel_error
from adpdeblur.blind.kernels import frame_square, zoom_kernel
from adpdeblur.blind.local_spectra import (
    GRID,
    NODES,
    REACH,
    FieldFit,
    Variation,
    Windows,
    arrange_on_nodes,
    fit_field,
    node_places,
)
from adpdeblur.blind.shake import fit_shake_field, measure_turn_evidence
from adpdeblur.blind.uniform import most_downsampling
from adpdeblur.kernels import describe
from adpdeblur.kernels.fields import KernelField
from adpdeblur.observation.observation import Observation, fill_holes
from adpdeblur.observation.pyramid import downsample, upsample_kernel
from adpdeblur.operators.fourier import around_origin, power, transfer
from adpdeblur.operators.threads import call_in_threads
from adpdeblur.operators.varying import Field

_SMALLEST, _FEWEST = 200, 9  # the side of a picture, and its usable windows
_TURNING = 0.04  # the log ratio from which a quick test speaks for a turn
_CERTAIN = 1.0  # one that no single kernel reaches under a turn
_SOFTEST = 0.6  # σ of a sharp scene's own softness
# Variances that belong to the scene, and are not undone. A disk's rings need less allowance than a Gaussian's width.
_SCENE_UNDER_GAUSSIAN, _SCENE_UNDER_DISK = 0.1, 0.3
_POINT = 0.08  # the variance of a Gaussian that lies within one pixel
_RADII = torch.arange(0, 0.4 * REACH, 0.5)  # that every window tries
_LAGS = torch.fft.fftfreq(2 * REACH) * 2 * REACH
_DISTANCE = torch.hypot(_LAGS[:, None], _LAGS)
_CORNERS = ("top left", "top right", "bottom left", "bottom right")

# Colour fringes:
_SHIFTS = torch.linspace(-5, 5, 101)  # px in the corners
_LOWEST, _HIGHEST = 0.02, 0.16  # cycles a pixel: below, the scene's own colours rule; above, JPEG has removed them
_VISIBLE = 0.35  # px
_MORE_AGREEMENT = 1.01  # with green, that a shift must bring


def propose_fields(observation: Observation, single: Candidate, vary: str, is_motion: bool) -> list[Candidate]:
    """The kind that `vary` names, or with "auto" those that fit better than `single`, the best single kernel."""
    is_asked = vary != "auto"
    own_factor = single.factor or 1
    square = frame_square(single.blur.downsample(own_factor).kernel[0].float().clamp(min=0))
    length, width = describe(square.numpy())["extent"]
    factor = max(own_factor, math.ceil(own_factor * length / (REACH - 2)))
    is_certain = is_motion and single.evidence.log_ratio > _CERTAIN
    if not is_asked and (factor > most_downsampling(observation) or is_certain):
        return []
    small = downsample(observation, factor)
    if min(small.box.shape) < _SMALLEST:
        return []
    windows = Windows(small)
    if len(windows.boxes) < _FEWEST:
        return []

    zoom = own_factor / factor
    kernel = square if zoom == 1 else zoom_kernel(square, zoom, math.ceil(zoom * len(square)) | 1)
    uniform = _fit_uniform(windows, kernel)
    radius = zoom * length / 3**0.5 if single.kind == "disk" else 0.0
    sigma = 0.8 if radius else max(zoom * width / 12**0.5, 1.0)
    bound = math.inf if is_asked else BETTER * uniform.misfit
    methods = {
        "lens": lambda: _fit_lens_field(windows, uniform, sigma, radius, factor),
        "focus": lambda: _fit_focus_field(windows, uniform, factor),
        "shake": lambda: fit_shake_field(windows, uniform, factor, bound),
    }
    if is_asked:
        kinds = [vary]
    elif not is_motion:
        kinds = ["lens", "focus"]
    elif single.evidence.log_ratio < CLEAR / 2 or measure_turn_evidence(windows, kernel, uniform) > _TURNING:
        kinds = ["shake"]  # the dearest to search for
    else:
        return []

    def is_better(field: Variation) -> bool:
        if field.misfit >= bound:
            return False
        # It must owe that to its variation, and not to a better shape of kernel.
        return field.misfit < BETTER * _fit_uniform(windows, field.kernels.mean((0, 1, 2)).float()).misfit

    found = call_in_threads(*(methods[kind] for kind in kinds))
    kept = [field for field in found if field and (is_asked or is_better(field))]
    return [_make_candidate(field, single, uniform, factor, observation.box.shape) for field in kept]


def _fit_uniform(windows: Windows, kernel: Tensor) -> FieldFit:
    """One kernel (s, s) in all windows, with a little more softness if they have that."""
    spectra = windows.spectra
    response = transfer(kernel, GRID)

    def gains(parameters: Tensor) -> Tensor:
        return spectra.gains(response * _gaussian((_SOFTEST * parameters.sin()).square()))[None]

    return fit_field(spectra, gains, torch.tensor([0.8]), spectra.first_shared, evaluations=14)


def _make_candidate(
    variation: Variation, single: Candidate, uniform: FieldFit, factor: int, shape: tuple[int, ...]
) -> Candidate:
    kernels = variation.kernels if factor == 1 else upsample_kernel(variation.kernels, factor)
    kernels = kernels / kernels.sum((-2, -1), keepdim=True)
    log_ratio = math.log(uniform.misfit / variation.misfit)
    evidence = single.evidence._replace(misfit=variation.misfit, field_log_ratio=log_ratio)
    return Candidate(
        blur=Field(kernels, shape),
        description=Description(variation.kind, variation.words, vary=variation.vary),
        error=expect_kernel_error(variation.kind, evidence),
        evidence=evidence,
        factor=factor,
        in_light=single.in_light and variation.vary == "shake",  # a kernel of another kind was no witness
        field=KernelField(kernels.movedim(0, -1).numpy(), shape, variation.vary),
    )


# Frequency responses on GRID, which are differentiable in their sizes.


def _response(periodic: Tensor) -> Tensor:
    return torch.fft.rfft2(periodic / periodic.sum((-2, -1), keepdim=True)).real


def _disks(radii: Tensor) -> Tensor:
    """The rim is a ramp one pixel wide."""
    return _response((radii.abs()[:, None, None] + 0.5 - _DISTANCE).clamp(0, 1))


def _gaussian(variance: Tensor) -> Tensor:
    return _response(torch.exp(-(_DISTANCE.square() / (variance + _POINT) / 2).clamp(max=30)))


def _oval_gaussians(places: Tensor, along: Tensor, across: Tensor) -> Tensor:
    """With these variances along the direction of each place and across it."""
    down, right = (places / (places.norm(dim=1, keepdim=True) + 1e-6)).T[..., None, None]
    radial = (down * _LAGS[:, None] + right * _LAGS).square()
    squares = radial / (along[:, None, None] + _POINT)
    squares = squares + (_DISTANCE.square() - radial) / (across[:, None, None] + _POINT)
    return _response(torch.exp(-(squares / 2).clamp(max=30)))


def _lens(parameters: Tensor, places: Tensor, less: float = 0.0) -> Tensor:
    """σ along the radius and across it, and a disk's radius, each grow with the squared distance from the middle.

    `less` is a variance that is left out.
    """
    middle, along, across, radius, curvature = parameters
    squares = places.square().sum(1)
    along, across = (((middle + growth * squares).square() - less).clamp(min=0) for growth in (along, across))
    return _oval_gaussians(places, along, across) * _disks(radius + curvature * squares)


def _plane(parameters: Tensor, places: Tensor, less: float = 0.0) -> Tensor:
    """For σ, the disk's radius in the middle, and its two slopes. The radius changes sign at the focus."""
    return _gaussian((parameters[0].square() - less).clamp(min=0)) * _disks(parameters[1] + places @ parameters[2:])


def _to_kernels(responses: Tensor) -> Tensor:
    side = 2 * REACH - 1
    return arrange_on_nodes(around_origin(torch.fft.irfft2(responses), (side, side)))


# The fits. `factor` is the windows' downsampling, which only the words need.


def _fit_focus_field(windows: Windows, uniform: FieldFit, factor: int) -> Variation:
    """Rings of zeros make many local minima. So every plane is first looked up in each window's misfits by radius."""
    spectra = windows.spectra
    by_radius = spectra.try_responses(_disks(_RADII) * _gaussian(torch.tensor(0.25)))
    slopes = torch.linspace(-3, 3, 37)
    slopes = slopes * (1 + slopes.abs())
    planes = torch.cartesian_prod(_RADII, slopes, slopes)
    radii = (planes[:, :1] + planes[:, 1:] @ windows.places.T).abs()
    indices = (radii / _RADII[1]).round().long().clamp(max=len(_RADII) - 1)
    best = planes[by_radius.log().gather(0, indices).sum(1).argmin()]

    def gains(parameters: Tensor) -> Tensor:
        return spectra.gains(_plane(parameters, windows.places))

    fit = fit_field(spectra, gains, torch.cat([torch.tensor([0.5]), best]), uniform.shared, evaluations=16)
    places = node_places(windows.observation.box)
    radii = factor * (fit.parameters[1] + places @ fit.parameters[2:]).abs().view(NODES, NODES)
    widest = _CORNERS[int(radii[:: NODES - 1, :: NODES - 1].argmax())]
    words = f"defocus whose radius grows from {radii.min():.1f} px to {radii.max():.1f} px at the {widest}"
    return Variation("focus", "disk", _to_kernels(_plane(fit.parameters, places, _SCENE_UNDER_DISK)), words, fit.misfit)


def _fit_lens_field(windows: Windows, uniform: FieldFit, sigma: float, radius: float, factor: int) -> Variation:
    """`sigma` and `radius` are those of the single kernel. With colour fringes, each channel is fitted by itself."""
    observation = windows.observation
    places = node_places(observation.box)
    fit = _fit_lens(windows, torch.tensor([0.8 * sigma, 0.4 * sigma, 0.4 * sigma, radius, 0]), uniform.shared)
    kernels = _to_kernels(_lens(fit.parameters, places, _SCENE_UNDER_GAUSSIAN))
    middle, corner = (factor * _equivalent_diameter(kernels[0, at, at]) for at in (NODES // 2, 0))
    words = f"a lens that blurs by about {middle:.0f} px in the middle and {corner:.0f} px in the corners"

    shifts = _measure_fringes(windows)
    if shifts is not None:
        words += f", with colour fringes of {factor * float(shifts.max() - shifts.min()):.1f} px"
        responses = []
        for channel, shift in enumerate(shifts):
            own = Windows(replace(observation, pixels=observation.pixels[..., channel, None]))
            colour = _fit_lens(own, fit.parameters, own.spectra.first_shared) if own.boxes else fit
            responses.append(_shift_outwards(_lens(colour.parameters, places, _SCENE_UNDER_GAUSSIAN), shift, places))
        kernels = _to_kernels(torch.stack(responses))
    return Variation("lens", "gaussian", kernels, words, fit.misfit)


def _fit_lens(windows: Windows, start: Tensor, shared: Tensor) -> FieldFit:
    def gains(parameters: Tensor) -> Tensor:
        return windows.spectra.gains(_lens(parameters, windows.places))

    return fit_field(windows.spectra, gains, start, shared, evaluations=20)


def _equivalent_diameter(kernel: Tensor) -> float:
    """Of the disk with the same spread."""
    rows, columns = ((torch.arange(size) - size // 2).square() for size in kernel.shape)
    return float(8 * (kernel * (rows[:, None] + columns)).sum() + 1) ** 0.5


def _measure_fringes(windows: Windows) -> Tensor | None:
    """Lateral chromatic aberration: how far each colour lies outwards of green in the corners. None if it hardly does.

    It is the shift, in proportion to a window's place, under which the colour correlates best with green.
    """
    if windows.observation.channels != 3:
        return None
    values, weights = windows.observation.crops(windows.boxes)
    values = fill_holes(values, weights).clamp(-100, 100)
    side = values.shape[-1]
    hann = torch.hann_window(side)
    spectra = torch.fft.rfft2((values - values.mean((2, 3), keepdim=True)) * torch.outer(hann, hann))
    waves = torch.cartesian_prod(torch.fft.fftfreq(side), torch.fft.rfftfreq(side))
    band = (waves.norm(dim=1) > _LOWEST) & (waves.norm(dim=1) < _HIGHEST)
    spectra = spectra.flatten(2)[..., band] * waves[band].norm(dim=1) ** 1.5
    spectra = spectra * (power(spectra).sum(2, keepdim=True) + 1e-12).rsqrt()
    cross = spectra * spectra[:, 1:2].conj()

    phases = _SHIFTS[:, None, None] * (2 * math.pi * windows.places @ waves[band].T)
    agreement = torch.einsum("wcf,swf->cs", cross.real, phases.cos())
    agreement -= torch.einsum("wcf,swf->cs", cross.imag, phases.sin())
    best, indices = agreement.max(1)
    unshifted = agreement[:, len(_SHIFTS) // 2]
    shifts = _SHIFTS[indices] * (best > _MORE_AGREEMENT * unshifted.abs())
    return shifts if shifts.abs().max() > _VISIBLE else None


def _shift_outwards(responses: Tensor, shift: Tensor, places: Tensor) -> Tensor:
    """Moves responses (places, ...) away from the middle, by `shift` pixels in the corners."""
    side = responses.shape[1]
    phases = places[:, :1, None] * torch.fft.fftfreq(side)[:, None] + places[:, 1:, None] * torch.fft.rfftfreq(side)
    return responses * torch.exp(-2j * math.pi * shift * phases)
