"""Fitting a page to a format that holds less than it has, with a warning for each loss."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from adpdeblur.formats.catalogue import Format
from adpdeblur.formats.errors import Warn
from adpdeblur.formats.metadata.orientation import as_stored
from adpdeblur.formats.metadata.renewal import renew_metadata, state_orientation
from adpdeblur.formats.picture import Metadata, Page, with_no_data_values
from adpdeblur.formats.samples import Levels, by_strips, full_scale, on_white, round_to
from adpdeblur.formats.srgb import encode_srgb

_FINEST_DPI = {"jpg": 65_535, "png": 54e6, "bmp": 54e6}  # what their header fields hold
_METADATA_NAMES = {"icc": "the ICC profile", "exif": "EXIF", "xmp": "XMP", "dpi": "the resolution"}
_METADATA_NAMES |= {"photoshop": "IPTC and Photoshop's resources", "comment": "the comment"}


def holds_pixels(target: Format, page: Page) -> bool:
    holds_bits = not target.is_deep or page.pixels.itemsize == 1 or page.metadata.bits is not None
    return _holds_dtype(target, page.pixels.dtype) and holds_bits and (page.alpha is None or "alpha" in target.holds)


def fit_page(page: Page, source: Format, target: Format, warn: Warn) -> Page:
    page = _fit_pixels(_fit_gaps(fit_light(page, target), target, warn), target, warn)
    keep_native = source.family == target.family
    page = as_stored(page) if keep_native else _fit_colour(_fit_orientation(page, source, target, warn), target)
    return replace(page, metadata=_fit_metadata(page, target, keep_native, warn))


def keeps_orientation(source: Format, target: Format) -> bool:
    """Whether a page is written as it was stored, under a tag. One developed from camera raw was never stored."""
    return source.family == target.family or ("orientation" in target.holds and source.family != "raw")


def _fit_orientation(page: Page, source: Format, target: Format, warn: Warn) -> Page:
    turn = page.metadata.turn
    if keeps_orientation(source, target):
        page = as_stored(page)
    else:
        turn = 1
    return replace(page, metadata=state_orientation(page.metadata, turn, warn))


def _fit_colour(page: Page, target: Format) -> Page:
    """A colour tag becomes a profile. HDR does without one where the tag can stay, or viewers might prefer it."""
    colour = page.metadata.colour
    if colour is None:
        return page
    is_enough = colour.is_hdr and "colour" in target.holds
    icc = None if is_enough else colour.profile(is_grey=page.pixels.shape[2] == 1)
    return replace(page, metadata=replace(page.metadata, icc=icc))


def fit_light(page: Page, target: Format) -> Page:
    """Linear light gets sRGB's curve in a format for viewing, and stays linear in one for measuring."""
    if page.metadata.exposure is None:
        return page
    dtype, exposure = page.pixels.dtype, page.metadata.exposure
    page = replace(page, metadata=replace(page.metadata, exposure=None))
    if "light" in target.holds:
        return replace(page, metadata=replace(page.metadata, icc=None))
    if dtype.kind == "f":  # white is 1 under a profile, and nothing is clipped
        shown = (lambda light: light) if page.metadata.stays_linear else (lambda light: encode_srgb(exposure * light))
        return replace(page, pixels=by_strips(lambda counts: shown(counts / 65535), dtype, page.pixels))
    if page.metadata.stays_linear:
        return page
    levels = round_to(65535 * encode_srgb(np.linspace(0, exposure, 65536)), dtype)
    return replace(page, pixels=by_strips(levels.take, dtype, page.pixels))


def _fit_gaps(page: Page, target: Format, warn: Warn) -> Page:
    value, kind = page.metadata.no_data, page.pixels.dtype.kind
    if value is None or page.gaps is None:
        return page
    if "no-data" in target.holds or ("whole-no-data" in target.holds and kind != "f"):
        return with_no_data_values(page)
    if page.gaps.any():
        shown = "NaN" if kind == "f" else "an ordinary value"
        warn(f"{target.title} cannot mark {value:g} as no data, so it became {shown}")
    page = replace(page, pixels=np.where(page.gaps, np.nan, page.pixels)) if kind == "f" else with_no_data_values(page)
    return replace(page, metadata=replace(page.metadata, no_data=None))


def _fit_pixels(page: Page, target: Format, warn: Warn) -> Page:
    pixels, alpha = page.pixels, page.alpha
    if not _holds_dtype(target, pixels.dtype):
        pixels = _to_float(pixels, warn) if "float32" in target.dtypes else _to_integers(pixels, target, warn)
    if alpha is not None and alpha.dtype != pixels.dtype:
        alpha = round_to(alpha * (full_scale(pixels.dtype) / full_scale(alpha.dtype)), pixels.dtype)
    if alpha is not None and "alpha" not in target.holds:
        if alpha.min() < full_scale(alpha.dtype):
            warn(f"{target.title} cannot hold transparency, so the picture was laid on white")
            pixels = by_strips(on_white, pixels.dtype, pixels, alpha[..., None])
        alpha = None
    return replace(page, pixels=pixels, alpha=alpha)


def _fit_metadata(page: Page, target: Format, keep_native: bool, warn: Warn) -> Metadata:
    metadata = page.metadata
    lost = [name for key, name in _METADATA_NAMES.items() if getattr(metadata, key) and key not in target.holds]
    if metadata.dpi and "dpi" in target.holds and max(metadata.dpi) > _FINEST_DPI.get(target.name, 2**32):
        lost, metadata = [*lost, "so fine a resolution"], replace(metadata, dpi=None)
    if target.name != "tif" and metadata.scenes and metadata.scenes[0].needs_ome:
        lost.append("the axes, voxel and channels")
    if not keep_native:
        lost += [metadata.native_name] if metadata.native_name else []
        metadata = replace(metadata, native=None)
    if lost:
        warn(f"{', '.join(lost)} could not be kept in {target.title}")
    if "exif" not in target.holds:
        return metadata
    return renew_metadata(replace(page, metadata=metadata), keep_native and "attachments" in target.holds, warn)


def _holds_dtype(target: Format, dtype: np.dtype) -> bool:
    return not target.dtypes or dtype.name in target.dtypes or (target.is_deep and dtype == np.uint16)


def _to_float(pixels: np.ndarray, warn: Warn) -> np.ndarray:
    warn(f"{pixels.dtype.name} values were written as float32" + ("" if pixels.dtype.kind == "f" else ", 1 for white"))
    return by_strips(lambda strip: strip / full_scale(pixels.dtype), np.dtype(np.float32), pixels)


def _to_integers(pixels: np.ndarray, target: Format, warn: Warn) -> np.ndarray:
    dtype = np.dtype("uint16" if target.is_deep else target.dtypes[-1])
    levels, remarks, is_clipped = levels_to_show([pixels], dtype)
    written = f"{pixels.dtype.name} values were written with {8 * dtype.itemsize} bits, as {target.title} needs"
    warn("; ".join([written, *remarks, *(["those outside 0..1 were clipped"] if is_clipped else [])]))
    return by_strips(levels.of, dtype, pixels)


class Shown(NamedTuple):
    levels: Levels
    remarks: list[str]  # on what is lost besides bits
    is_clipped: bool = False


def levels_to_show(arrays: list[np.ndarray], dtype: np.dtype) -> Shown:
    """How arrays of one type go into the unsigned `dtype`."""
    white, own = full_scale(dtype), arrays[0].dtype
    if own == np.uint16:
        return Shown(Levels(dtype, gain=white / 65535), [])
    finite = (pixels[np.isfinite(pixels)] for pixels in arrays)
    ends = [float(end) for values in finite if values.size for end in (values.min(), values.max())]
    low, high = min(ends, default=0.0), max(ends, default=0.0)
    remarks = ["NaN became black"] if any(np.isnan(pixels).any() for pixels in arrays) else []
    if own.kind == "f" and low >= -1 and high <= 2:  # overshoot around 0..1, not another scale
        return Shown(Levels(dtype, gain=white), remarks, is_clipped=low < 0 or high > 1)
    if own.kind != "f" and low >= 0 and high <= white:
        return Shown(Levels(dtype), remarks)
    stretch = Levels(dtype, low, white / (high - low or 1))
    return Shown(stretch, [*remarks, f"{low:g}..{high:g} was scaled to black..white"])
