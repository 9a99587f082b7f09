"""`--kernel optics`: the spec that a channel's own metadata amounts to.

A PSF of the wrong kind makes false detail, so a channel gets none unless it is known to be of a kind that is modelled.
"""

import math
import re
from collections.abc import Sequence

from adpdeblur.errors import InputError
from adpdeblur.formats.errors import Warn
from adpdeblur.formats.scenes import Channel, Scene, airy_units
from adpdeblur.formats.stack import Volume
from adpdeblur.kernels.load import terms_of
from adpdeblur.kernels.optics import Lens
from adpdeblur.kernels.specs import COARSEST_PIXEL, NARROWEST_PINHOLE, WIDEST_PINHOLE, is_optics

_MODELS = {
    "WideField": "widefield",
    **dict.fromkeys(("TIRF", "TotalInternalReflection"), "widefield"),  # in the focal plane only
    **dict.fromkeys(("LaserScanningConfocalMicroscopy", "SpinningDiskConfocal", "SweptFieldConfocal"), "confocal"),
    "MultiPhotonMicroscopy": "twophoton",
}
_WHY_NOT = {
    "BrightField": "shows transmitted or reflected light, which has no PSF as fluorescence has",
    "STED": "was taken with STED, whose PSF depends on the dye and the depleting beam",
    "Airyscan": "was taken with Airyscan, whose PSF depends on its detector and its processing",
    "StructuredIllumination": "was taken with structured light, whose PSF depends on its processing",
    "SpectralImaging": "is a spectral scan whose wavelengths the file does not state for each plane",
    "Other": "was taken with a kind of microscope that has no model",
}
# Exports often keep nothing but a channel's name to tell these from plain fluorescence.
_MODES_BY_NAME = {
    r"^(T[ -]?PMT|ESID|TLD|BF|DIC|Bright ?field|Phase|Transmi(tted|ssion))(?![a-z])|^TD\d?$|PMT Trans": "BrightField",
    r"(?<![a-z])STED(?![a-z])": "STED",
    r"Airy ?scan|^ChA(?![a-z])": "Airyscan",
    r"(?<![a-z])[ST]HG(?![a-z])": "SecondHarmonicGenerationImaging",
}
_SHORTEST_INFRARED, _LONGEST_FOR_TWO_PHOTONS = 680, 1100  # nm of a laser; longer ones also excite by three photons
_HARMONIC_BAND = 15  # nm beside half the laser's wavelength, within which the light is its second harmonic
_LARGEST_STOKES_SHIFT = 0.3  # of the emission. A laser that lies farther off is another channel's.
_CLOSED_PINHOLE = 2  # Airy units, below which a pinhole narrows a two-photon PSF
_MOST_RELAY = 3  # times that a scan head enlarges the objective's image at its pinhole, as Leica's does


class UnknownOptics(InputError):
    """Its text is the cause alone, which follows a channel's name."""


def asks_for_optics(spec: str) -> bool:
    return any(map(is_optics, terms_of(spec)))


def with_optics(spec: str, volumes: Sequence[Volume], scene: Scene, warn: Warn) -> str:
    """With the file's own spec, such as `confocal:1.4,1.518,520`, in place of the word.

    `volumes` are those of the scene that must share one kernel: a single one, or the colours of a flat picture.
    """
    own, *others = dict.fromkeys(_spec_of(volume, scene, warn) for volume in volumes)
    if others:
        raise UnknownOptics("shares its pages with channels of other optics")
    return "+".join(own if is_optics(term) else term for term in terms_of(spec))


def remedy_for(channels: Sequence[Channel]) -> str:
    """What to give instead: a spec as far as the file states it, with a word for each number that it does not."""
    first = channels[0]
    mode = _mode(first)
    if mode and mode not in _MODELS:
        return "give a PSF that was measured on beads, or use semiblind"
    models = [_MODELS[mode]] if mode else ["widefield", "confocal"]
    wavelengths = [_laser(channel) if models == ["twophoton"] else channel.emission for channel in channels]
    numbers = [(first.aperture, "NA"), (first.index, "INDEX"), *((wavelength, "NM") for wavelength in wavelengths)]
    rest = ",".join(word if math.isnan(value) else f"{value:.4g}" for value, word in numbers)
    return f"give {' or '.join(f'{model}:{rest}' for model in models)}, or a PSF's file"


def _spec_of(volume: Volume, scene: Scene, warn: Warn) -> str:
    channel, mode = volume.optics, _mode(volume.optics)
    if mode and mode not in _MODELS:
        raise UnknownOptics(_WHY_NOT.get(mode, f"was taken as {mode}, for which there is no model"))
    model, has_depth = _MODELS.get(mode), len(volume.pages) > 1 or scene.is_section
    if model == "widefield" and mode != "WideField" and has_depth:
        raise UnknownOptics("was taken with TIRF, whose light does not reach through a stack")
    wavelength = _laser(channel) if model == "twophoton" else channel.emission
    facts = {
        "aperture": channel.aperture,
        "immersion index": channel.index,
        "infrared laser's wavelength" if model == "twophoton" else "emission wavelength": wavelength,
    }
    missing = [name for name, value in facts.items() if math.isnan(value)]
    if not mode:
        missing.append("kind of microscope")
    if missing:
        raise UnknownOptics(f"has no {' or '.join(filter(None, [', '.join(missing[:-1]), missing[-1]]))} in the file")
    if channel.aperture >= channel.index:
        raise UnknownOptics(
            f"has an aperture of {channel.aperture:g} at an index of {channel.index:g}, which cannot be"
        )
    if any(map(math.isnan, scene.voxel if len(volume.pages) > 1 else scene.voxel[1:])):
        raise UnknownOptics("has no size of its voxel in the file or from --voxel")
    if max(scene.voxel[1:]) > COARSEST_PIXEL * Lens(channel.aperture, channel.index, wavelength / 1000).airy_radius:
        raise UnknownOptics(f"has pixels of {max(scene.voxel[1:]):g} µm, which are far wider than its PSF")
    spec = f"{model}:{channel.aperture:.4g},{channel.index:.4g},{wavelength:.4g}"
    if model == "twophoton":
        _check_two_photons(channel)
    return spec + _confocal_options(channel, warn) if model == "confocal" else spec


def _mode(channel: Channel) -> str:
    """The stated one, unless the name or the laser says more."""
    if channel.mode and channel.mode not in _MODELS:
        return channel.mode
    for pattern, mode in _MODES_BY_NAME.items():
        if re.search(pattern, channel.name, re.IGNORECASE):
            return mode
    is_scanned = channel.mode == "LaserScanningConfocalMicroscopy"
    if is_scanned and _laser(channel) > channel.emission:  # one photon cannot give light of a shorter wavelength
        return "MultiPhotonMicroscopy"
    return channel.mode


def _laser(channel: Channel) -> float:
    """The infrared one's wavelength. Some files state the dye's own peak instead."""
    return channel.excitation if channel.excitation >= _SHORTEST_INFRARED else math.nan


def _check_two_photons(channel: Channel) -> None:
    if math.isnan(channel.emission) and channel.excitation > _LONGEST_FOR_TWO_PHOTONS:
        raise UnknownOptics("may have been excited by two photons or by three")
    if channel.emission < channel.excitation / 2 + _HARMONIC_BAND:
        raise UnknownOptics("shows a harmonic of the laser or light from three photons, for which there is no model")
    if channel.pinhole < _CLOSED_PINHOLE:
        raise UnknownOptics("was excited by two photons and seen through a pinhole, for which there is no model")


def _confocal_options(channel: Channel, warn: Warn) -> str:
    pinhole = channel.pinhole
    if math.isnan(pinhole):
        # A size in µm leaves open how much the scan head enlarges. Of what it allows, this is nearest to the usual 1.
        widest = airy_units(channel.pinhole_microns, channel.magnification, channel.aperture, channel.emission)
        pinhole = 1.0 if math.isnan(widest) else min(max(1, widest / _MOST_RELAY), widest)
        warn(f"the file does not state the pinhole in Airy units, so {pinhole:.2g} was taken; confocal:… sets another")
    pinhole = round(min(max(pinhole, NARROWEST_PINHOLE), WIDEST_PINHOLE), 2)
    options = "" if pinhole == 1 else f",pinhole={pinhole:g}"
    if (1 - _LARGEST_STOKES_SHIFT) * channel.emission <= channel.excitation < channel.emission:
        options += f",excitation={channel.excitation:.4g}"
    return options
