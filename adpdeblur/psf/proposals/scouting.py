"""Quick looks at the whole picture, ever less shrunk, for a blur that is too long for the search proper."""

from typing import NamedTuple

from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.shrinking import shrunk
from adpdeblur.operators.threads import all_of
from adpdeblur.psf.patches import Patches, choose_patches
from adpdeblur.psf.proposals import fits
from adpdeblur.psf.proposals.edges import Recipe, full_size_kernel, half_size_kernel
from adpdeblur.psf.proposals.families import Spectra
from adpdeblur.psf.proposals.fits import KernelFit

_SIDE = 250  # the shorter side at the first look
_LIMIT = 63  # a quarter of that, so a path of a sixth fits around a centroid that is off its middle
_STEP = 3  # from one look to the next: a blur that one just misses spans half of the next one's limit
_RESOLVED = 9  # px: a shorter blur shows its size, but not yet its shape
_AREA = 400**2


class Sighting(NamedTuple):
    found: KernelFit
    factor: int

    @property
    def length(self) -> float:
        """In the picture's own pixels."""
        return self.found.length * self.factor


def scouted(observation: Observation, finest: int, max_size: int | None) -> Sighting | None:
    """The coarsest look that resolves a blur. `finest` is the factor at which the search proper would work."""
    factor = round(min(observation.box.shape) / _SIDE)
    while factor >= 1.5 * finest:
        small = shrunk(observation, factor)
        limit = min(_LIMIT, min(small.box.shape) // 4) if max_size is None else min(2 * _LIMIT, max_size // factor)
        limit = (min(limit, min(small.box.shape) // 2) - 1) | 1
        if limit > 2 * _RESOLVED:
            best = _look(choose_patches(small, limit, _AREA), limit)
            if best and best.length >= _RESOLVED:
                return Sighting(best, factor)
        factor = round(factor / _STEP)
    return None


def _look(patches: Patches, limit: int) -> KernelFit | None:
    spectra = Spectra(patches, limit, resolution=64)
    if not spectra.shows_detail():
        return None
    found = [fits.without_blur(spectra)]
    found += fits.from_families(spectra, None)
    noise = fits.noise_of(found)

    def grown(recipe: Recipe) -> KernelFit:
        kernel = full_size_kernel(patches, half_size_kernel(patches, recipe, noise), recipe, noise)
        return fits.free_form(kernel, spectra)

    found += all_of(grown, [Recipe(2 * limit // 3 | 1, faint=0.03), Recipe(limit, 2.5, 0.03, tolerance=1)])
    return min(found, key=fits.penalised)
