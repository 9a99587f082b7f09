"""Keeping a header true of a part of its image."""

import re
from typing import Any, NamedTuple

from adpdeblur.formats.errors import Warn

_AXIS_CARD = re.compile(r"(?:CRPIX|CRVAL|CTYPE|CDELT)[12]([A-Z]?)")  # the letter names one of several systems
_SECTION = re.compile(r"\[\s*(\d+):(\d+)\s*,\s*(\d+):(\d+)\s*\]")
_SECTION_KEYS = ("DATASEC", "TRIMSEC", "BIASSEC")  # in the image's own pixels
_DETECTOR_KEYS = ("CCDSEC", "DETSEC", "AMPSEC")
_DISTORTION_KEYS = ("CPDIS1", "CPDIS2", "D2IMDIS1", "D2IMDIS2", "D2IMFILE")


class Window(NamedTuple):
    """In stored pixels, from 0."""

    columns: slice
    rows: slice


def crop_header(header: Any, window: Window, warn: Warn) -> None:
    systems = {match[1] for key in header if (match := _AXIS_CARD.fullmatch(key))}
    for axis, span in enumerate(window, 1):
        if not span.start:
            continue
        for key in [f"CRPIX{axis}{system}" for system in sorted(systems)]:
            header[key] = _number(header, key) - span.start
        if f"LTV{axis}" in header or f"LTM{axis}_{axis}" in header:  # IRAF's physical coordinates
            header[f"LTV{axis}"] = _number(header, f"LTV{axis}") - span.start
        if f"CNPIX{axis}" in header:  # the corner on a Digitized Sky Survey plate
            header[f"CNPIX{axis}"] = int(_number(header, f"CNPIX{axis}")) + span.start
    for key in _SECTION_KEYS:
        if match := _SECTION.fullmatch(str(header.get(key, "")).strip()):
            if section := _cropped_section([int(number) for number in match.groups()], window):
                header[key] = section
            else:
                header.remove(key)
                warn(f"{key} lies outside the crop, and was left out")
    if stale := [key for key in (*_DETECTOR_KEYS, *_DISTORTION_KEYS) if key in header]:
        warn(f"{', '.join(stale)} in the FITS header still refer to the whole image")


def _number(header: Any, key: str) -> float:
    """Some programs write numbers as text. What is no number counts as absent, and so as 0."""
    try:
        return float(header[key])
    except (KeyError, TypeError, ValueError):
        return 0.0


def _cropped_section(bounds: list[int], window: Window) -> str | None:
    parts = []
    for ends, span in zip((bounds[:2], bounds[2:]), window, strict=True):
        first, last = max(min(ends), span.start + 1), min(max(ends), span.stop)
        if first > last:
            return None
        parts.append(f"{first - span.start}:{last - span.start}")
    return f"[{','.join(parts)}]"
