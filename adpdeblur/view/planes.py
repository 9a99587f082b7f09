"""Any file as a browser can show it: its axes, one plane of it, and the levels that turn its numbers into greys."""

import base64
import io
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from PIL import Image

from adpdeblur.formats import Page, Picture
from adpdeblur.formats.header import is_from_instrument, states_depth
from adpdeblur.formats.samples import ASINH_KNEE, by_strips, full_scale, stretch_asinh
from adpdeblur.formats.scenes import ABSENT, Scene
from adpdeblur.formats.srgb import encode_srgb
from adpdeblur.jobs.record import Record
from adpdeblur.view.state import Levels, Position

_DIM = 0.2  # of full scale, below which nearly all of dim data lie
_SAMPLES = 400_000  # that set the levels and the histogram
_SAMPLED_PAGES = 16
_BINS = 128
_RESIDUAL_SIGMAS = 4  # from mid-grey to white
_LARGEST_LOSSLESS = 4_000_000  # pixels
_LONGEST_JPEG = 65_000
_THUMBNAIL = 240, 160
_PLOT_COLUMNS = 1500


class Channel(NamedTuple):
    """An entry in the page's list of channels."""

    label: str
    layer: int  # along the scene's axis of channels
    sample: int | None  # of that layer's pages. None is all three, in colour


@dataclass(frozen=True)
class Plane:
    """The plane of a picture at a position."""

    picture: Picture
    position: Position
    channels: list[Channel]  # of its scene
    has_depth: bool  # its pages are planes of a volume

    @classmethod
    def at(cls, picture: Picture, wanted: Position | None = None, *, is_volume: bool = False) -> "Plane":
        """The nearest plane that the file has. By default it is the middle of a volume, and else the first page.

        `is_volume` is for a file that is restored as one, though it does not say so itself.
        """
        has_depth = is_volume or states_depth(picture)
        if wanted is None:
            wanted = Position(depth=picture.scenes[0].pages.shape[2] // 2 if has_depth else 0)
        number = min(wanted.scene, len(picture.scenes) - 1)
        scene = picture.scenes[number]
        channels = _channels_of(scene, picture)
        channel = min(wanted.channel, len(channels) - 1)
        recorded = np.argwhere(scene.pages[:, channels[channel].layer] != ABSENT)
        time, depth = recorded[np.abs(recorded - (wanted.time, wanted.depth)).sum(1).argmin()].tolist()
        return cls(picture, Position(number, time, channel, depth), channels, has_depth)

    @property
    def scene(self) -> Scene:
        return self.picture.scenes[self.position.scene]

    @property
    def channel(self) -> Channel:
        return self.channels[self.position.channel]

    @property
    def channel_key(self) -> str:
        """All planes with one key share their levels."""
        return f"{self.position.scene}/{self.position.channel}"

    @property
    def index(self) -> int:
        """Among the file's pages."""
        return int(self.scene.pages[self.position.time, self.channel.layer, self.position.depth])

    @property
    def page(self) -> Page:
        return self.picture.pages[self.index]

    @property
    def is_in_a_volume(self) -> bool:
        return self.scene.pages.shape[2] > 1 and self.has_depth

    def select(self, pixels: np.ndarray) -> np.ndarray:
        """Of a page's H×W×C, the one or three samples that are shown."""
        sample = self.channel.sample
        if pixels.ndim == 1:
            return pixels
        if sample is None:
            return pixels[..., :3] if pixels.shape[2] >= 3 else pixels[..., :1]
        sample = min(sample, pixels.shape[2] - 1)
        return pixels[..., sample : sample + 1]

    def axes(self) -> list[Record]:
        """A control for each axis that has more than one step."""
        times, _, depths = self.scene.pages.shape
        if self.picture.is_signal:
            depth_label = "Column"
        elif self.picture.is_animation:
            depth_label = "Frame"
        else:
            depth_label = "Depth" if self.has_depth else "Page"
        scenes = [scene.name or f"Series {number}" for number, scene in enumerate(self.picture.scenes, 1)]
        channels = [channel.label for channel in self.channels]
        axes: list[Record] = [
            {"key": "scene", "label": "Series", "count": len(scenes), "names": scenes},
            {"key": "channel", "label": "Channel", "count": len(channels), "names": channels},
            {"key": "depth", "label": depth_label, "count": depths},
            {"key": "time", "label": "Time", "count": times},
        ]
        return [axis for axis in axes if axis["count"] > 1]

    def samples(self) -> np.ndarray:
        """Some of the channel's values, from all its depths and times. Pages of another type have other numbers."""
        indices = self.scene.pages[:, self.channel.layer].ravel()
        pages = [self.picture.pages[index] for index in indices[indices != ABSENT]]
        pages = [page for page in pages if page.pixels.dtype == self.page.pixels.dtype]
        pages = pages[:: math.ceil(len(pages) / _SAMPLED_PAGES)]
        count = _SAMPLES // len(pages)
        return np.concatenate([sample_of(self.select(page.pixels), page.mask, count) for page in pages])


def _channels_of(scene: Scene, picture: Picture) -> list[Channel]:
    """Three samples are a colour picture. An instrument's can also be seen one by one."""
    channels = []
    for layer in range(scene.pages.shape[1]):
        index = scene.pages[:, layer].max()
        if index == ABSENT:
            continue
        count = max(picture.pages[index].pixels.shape[2:], default=1)
        name = scene.channel(layer).name or f"Channel {layer + 1}"
        if count in (1, 3):
            channels.append(Channel("Colour" if count == 3 and scene.pages.shape[1] == 1 else name, layer, None))
        if count not in (1, 3) or (count == 3 and is_from_instrument(picture)):
            for sample in range(count):
                number = layer * count + sample
                channels.append(Channel(scene.channel(number).name or f"Channel {number + 1}", layer, sample))
    return channels


def sample_of(values: np.ndarray, seen: np.ndarray | None = None, count: int = _SAMPLES) -> np.ndarray:
    """About `count` of the finite values, as one row. `seen` is true where they count, along their first axes."""
    axes = min(values.ndim, 2)
    thinned = (slice(None, None, math.ceil((values.size / count) ** (1 / axes))),) * axes
    some = values[thinned] if seen is None else values[thinned][seen[thinned]]
    some = some.astype(np.float32).ravel()
    return some[np.isfinite(some)]


def plain_levels(plane: Plane) -> Levels:
    """As any viewer shows a photograph."""
    return Levels(0, full_scale(plane.page.pixels.dtype), "straight")


def fit_levels(
    plane: Plane, samples: np.ndarray, restored: np.ndarray | None = None, *, is_measured: bool = False
) -> Levels:
    """A photograph as any viewer shows it, linear light through sRGB's curve, and other data over their own range.

    `restored` are samples of the result. Its points are far brighter than the input's, and both share the levels.
    Data that the restoration found to be measured are no photograph, once their result outgrows their type.
    """
    picture, dtype = plane.picture, plane.page.pixels.dtype
    top = full_scale(dtype)
    if not samples.size:
        return plain_levels(plane)
    if picture.is_linear_light:
        return Levels(0, top / (plane.page.metadata.exposure or 1), "srgb")
    black, most, white = np.quantile(samples, [0.002, 0.97, 0.9999]).tolist()
    if picture.format == "exr":
        return Levels(0, 1 if _DIM < most < 2 or most <= 0 else most, "srgb")
    fills_its_type = _DIM < most / top < 2 or (dtype.itemsize == 1 and white > 200)
    brightest = float(np.quantile(restored, 0.9999)) if restored is not None and restored.size else white
    is_photograph = not is_from_instrument(picture) and not (is_measured and brightest > top)
    if fills_its_type and black > -_DIM * top and is_photograph:
        return plain_levels(plane)
    is_mostly_dark = most - black < (white - black) / 3  # as with stars or spots
    white = max(white, brightest)
    return Levels(
        black, white if white > black else black + max(1, abs(black)), "asinh" if is_mostly_dark else "straight"
    )


def histogram(samples: np.ndarray, restored: np.ndarray | None, fitted: Levels) -> Record:
    """The bins' `edges`, and the counts `before` and `after`. For mostly dark data the bins widen as asinh does."""
    both = [each for each in (samples, restored) if each is not None and each.size]
    low = min([fitted.black, *(float(each.min()) for each in both)])
    high = max([fitted.white, *(float(each.max()) for each in both)])
    if fitted.curve == "straight":
        edges = np.linspace(low, high, _BINS + 1)
    else:
        knee = ASINH_KNEE * (fitted.white - fitted.black) / 4
        ends = np.arcsinh((np.array([low, high]) - fitted.black) / knee)
        edges = fitted.black + knee * np.sinh(np.linspace(ends[0], ends[1], _BINS + 1))
        edges[[0, -1]] = low, high
    after = None if restored is None else np.histogram(restored, edges)[0].tolist()
    return {"edges": edges.tolist(), "before": np.histogram(samples, edges)[0].tolist(), "after": after}


def residual_levels(residual: np.ndarray) -> Levels:
    """Zero is mid-grey, and noise is plain to see."""
    some = np.abs(sample_of(residual))
    sigma = 1.4826 * float(np.median(some)) if some.size else 0
    reach = _RESIDUAL_SIGMAS * sigma or float(some.max(initial=0)) or 1
    return Levels(-reach, reach, "straight")


def render(pixels: np.ndarray, page: Page, levels: Levels) -> Image.Image:
    """`pixels` are H×W×1 or H×W×3, in the numbers of `page`, whose transparency and profile they get."""

    def to_greys(strip: np.ndarray) -> np.ndarray:
        light = np.nan_to_num((strip.astype(np.float32) - levels.black) / (levels.white - levels.black)).clip(0, 1)
        if levels.curve == "asinh":
            return 255 * stretch_asinh(light)
        return 255 * (encode_srgb(light) if levels.curve == "srgb" else light)

    is_shown_as_it_is = pixels.dtype == np.uint8 and levels == Levels(0, 255, "straight")
    greys = pixels if is_shown_as_it_is else by_strips(to_greys, np.dtype(np.uint8), pixels)
    image = Image.fromarray(np.ascontiguousarray(greys[..., 0] if greys.shape[2] == 1 else greys))
    icc = page.metadata.icc
    # Linear light has been given its curve here, and its profile would add a second one.
    if icc and levels.curve == "straight" and icc[16:20] == (b"RGB " if image.mode == "RGB" else b"GRAY"):
        image.info["icc_profile"] = icc
    opacity = _opacity(page)
    if opacity is not None:
        image.putalpha(Image.fromarray(opacity))
    return image


def _opacity(page: Page) -> np.ndarray | None:
    """H×W in uint8, or None if all is opaque. Where a file has no data it is transparent too."""
    seen = page.mask
    if page.alpha is None:
        return None if seen is None else seen * np.uint8(255)
    scale = np.float32(255 / full_scale(page.alpha.dtype))
    opacity = np.rint(np.nan_to_num(page.alpha * scale).clip(0, 255)).astype(np.uint8)
    opacity = opacity if seen is None else opacity * seen
    return None if opacity.min() == 255 else opacity


def trace(values: np.ndarray, start: int) -> list[list]:
    """The places and the values of a line to plot. A long signal keeps the least and the greatest of each column."""
    places = np.arange(len(values))
    step = len(values) // _PLOT_COLUMNS
    if step > 2:
        firsts = places[::step]
        extremes = np.fmin.reduceat(values, firsts), np.fmax.reduceat(values, firsts)
        places, values = firsts.repeat(2), np.stack(extremes, 1).ravel()
    return [(start + places).tolist(), [value if math.isfinite(value) else None for value in values.tolist()]]


def encode(image: Image.Image) -> tuple[bytes, str]:
    """The file and its media type."""
    file, profile = io.BytesIO(), image.info.get("icc_profile")
    suits_jpeg = image.mode in ("L", "RGB") and max(image.size) <= _LONGEST_JPEG
    if suits_jpeg and image.width * image.height > _LARGEST_LOSSLESS:
        image.save(file, "JPEG", quality=98, subsampling=0, icc_profile=profile)
        return file.getvalue(), "image/jpeg"
    image.save(file, "PNG", compress_level=1, icc_profile=profile)
    return file.getvalue(), "image/png"


def data_url(picture: Image.Image | np.ndarray) -> str:
    content, media_type = encode(Image.fromarray(picture) if isinstance(picture, np.ndarray) else picture)
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def thumbnail(picture: Picture) -> bytes:
    """In WebP, which is small and keeps transparency."""
    plane = Plane.at(picture)
    page = plane.page
    step = max(1, max(page.size) // (3 * _THUMBNAIL[0]))
    alpha, gaps = (None if each is None else each[::step, ::step] for each in (page.alpha, page.gaps))
    small = Page(page.pixels[::step, ::step], alpha, page.metadata, gaps=gaps)
    image = render(plane.select(small.pixels), small, fit_levels(plane, plane.samples()))
    image.thumbnail(_THUMBNAIL)
    file = io.BytesIO()
    image.save(file, "WEBP", quality=85, icc_profile=image.info.get("icc_profile") if "RGB" in image.mode else None)
    return file.getvalue()
