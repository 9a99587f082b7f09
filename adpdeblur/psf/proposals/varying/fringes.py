"""Colour fringes: a lens draws red and blue a little larger or smaller than green."""

import math

import torch
from torch import Tensor

from adpdeblur.estimate.holes import filled
from adpdeblur.operators.fourier import power
from adpdeblur.psf.proposals.varying.survey import Survey

_SHIFTS = torch.linspace(-5, 5, 101)  # px in the corners
_LOWEST, _HIGHEST = 0.02, 0.16  # cycles a pixel: below, the scene's own colours rule; above, JPEG has removed them
_VISIBLE, _CLEAR = 0.35, 1.01  # px, and the gain in agreement with green


def fringes(survey: Survey) -> Tensor | None:
    """For each colour, how far it lies outwards of green in the corners. None if that is too little to see."""
    if survey.observation.channels != 3:
        return None
    values = filled(*survey.observation.crops(survey.boxes)).clamp(-100, 100)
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


def moved(responses: Tensor, shift: Tensor, places: Tensor) -> Tensor:
    """Responses (places, ...), each moved outwards by its share of `shift`."""
    side = responses.shape[1]
    phases = places[:, :1, None] * torch.fft.fftfreq(side)[:, None] + places[:, 1:, None] * torch.fft.rfftfreq(side)
    return responses * torch.exp(-2j * math.pi * shift * phases)
