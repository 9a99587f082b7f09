"""The names that `compare --methods` takes, and the settings that each stands for. Imports no torch."""

import re
from dataclasses import replace

from adpdeblur.errors import InputError
from adpdeblur.settings import METHODS, REGULARISERS, Settings, suggestion

CLASSICAL = ("wiener", "richardson-lucy")
CONTENDERS = (*METHODS, *REGULARISERS, *CLASSICAL)
_SPELLINGS = {"color-tv": "colour-tv", "rl": "richardson-lucy", "lucy": "richardson-lucy"}
# What a preset or a flag chose for one regulariser would only handicap another.
_TIED_TO_THE_REGULARISER = (
    "alpha",
    "alpha2",
    "nu",
    "operator",
    "lower_solver",
    "lower_step",
    "per_channel",
    "window",
    "borders",
)


def parse_contenders(text: str) -> list[str]:
    words = [word for word in re.split(r"[,;\s]+", text.lower().replace("_", "-")) if word]
    names = [_SPELLINGS.get(word, word) for word in words]
    if not names:
        raise InputError("--methods is empty: name some, as in --methods maid,tv,wiener.")
    for name in names:
        if name not in CONTENDERS:
            raise InputError(f"--methods '{name}' is unknown: {suggestion(name, CONTENDERS)}")
    return list(dict.fromkeys(names))


def default_contenders(settings: Settings, signal: bool) -> list[str]:
    """IFT and LISTA take minutes on a photograph, so there they run only when they are named."""
    if signal:
        return [*METHODS, *CLASSICAL]
    if settings.volume:
        return ["maid", *CLASSICAL]
    if settings.regulariser == "tv":  # `fixed` is that already
        return ["maid", "fixed", *CLASSICAL]
    return ["maid", "fixed", "tv", *CLASSICAL]


def contender_settings(name: str, settings: Settings) -> Settings:
    if name in METHODS:
        return replace(settings, method=name)
    if name in REGULARISERS:
        if settings.regulariser not in (None, name):
            settings = replace(settings, **{key: getattr(Settings, key) for key in _TIED_TO_THE_REGULARISER})
        return replace(settings, method="fixed", regulariser=name)
    return settings
