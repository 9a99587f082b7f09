"""`--kernel optics`: the spec that a channel's own metadata amounts to."""

import math

from adpdeblur.errors import InputError
from adpdeblur.formats.scenes import Channel
from adpdeblur.kernels.load import Warn, terms_of
from adpdeblur.kernels.volume_specs import is_optics

_MODELS = {
    "WideField": "widefield",
    **dict.fromkeys(("LaserScanningConfocalMicroscopy", "SpinningDiskConfocal", "SweptFieldConfocal"), "confocal"),
}
_WIDEST_PINHOLE = 2  # in Airy units; the model's is 1


class UnknownOptics(InputError):
    """Its text is the cause alone, which follows a channel's name."""


def asks_for_optics(spec: str) -> bool:
    return any(map(is_optics, terms_of(spec)))


def with_optics(spec: str, channel: Channel, warn: Warn) -> str:
    """With the channel's own spec, such as `confocal:1.4,1.518,520`, in place of the word."""
    if channel.mode and channel.mode not in _MODELS:
        raise UnknownOptics(f"was taken as {channel.mode}, for which there is no model")
    facts = {"aperture": channel.aperture, "immersion index": channel.index, "emission wavelength": channel.emission}
    missing = [name for name, value in facts.items() if math.isnan(value)] + ["kind of microscope"] * (not channel.mode)
    if missing:
        raise UnknownOptics(f"has no {' or '.join(filter(None, [', '.join(missing[:-1]), missing[-1]]))} in the file")
    if channel.aperture >= channel.index:
        raise UnknownOptics(
            f"has an aperture of {channel.aperture:g} at an index of {channel.index:g}, which cannot be"
        )
    if _MODELS[channel.mode] == "confocal" and channel.pinhole > _WIDEST_PINHOLE:
        warn(f"the pinhole was open to {channel.pinhole:.2g} Airy units, and the model's is 1; beads give a truer PSF")
    own = spec_to_complete([channel])
    return "+".join(own if is_optics(term) else term for term in terms_of(spec))


def spec_to_complete(channels: list[Channel]) -> str:
    """As far as the file states it, and with a word for each number that it does not."""
    first = channels[0]
    numbers = [(first.aperture, "NA"), (first.index, "INDEX"), *((channel.emission, "NM") for channel in channels)]
    rest = ",".join(word if math.isnan(value) else f"{value:.4g}" for value, word in numbers)
    models = [_MODELS[first.mode]] if first.mode in _MODELS else ["widefield", "confocal"]
    return " or ".join(f"{model}:{rest}" for model in models)
