"""Any picture as a browser can show it."""

import base64
import io
from dataclasses import dataclass

import numpy as np
from PIL import Image

from adpdeblur.formats import Page, Picture
from adpdeblur.formats.samples import by_strips, full_scale
from adpdeblur.formats.srgb import encode_srgb
from adpdeblur.observation.observation import subsample

_KNEE = 0.05  # of the range: a stretch is linear below it, and logarithmic above
_DIM = 0.2  # of full scale, below which nearly all of dim data lie
_LARGEST_LOSSLESS = 4_000_000  # pixels
_THUMBNAIL = 240, 160
_PAGES = 16  # that set the levels


@dataclass(frozen=True)
class Levels:
    """One black and one white for a whole file and its results."""

    black: float
    white: float
    is_dim: bool  # so that it is shown stretched at first

    @classmethod
    def of(cls, picture: Picture) -> "Levels":
        pages = picture.pages[:: -(-len(picture.pages) // _PAGES)]
        samples = np.concatenate([subsample(page.pixels, 50_000).ravel() for page in pages]).astype(float)
        samples = samples[np.isfinite(samples)]
        black, most, white = np.quantile(samples, [0.002, 0.97, 0.9995]).tolist() if samples.size else (0, 0, 1)
        dtype = pages[0].pixels.dtype
        is_dim = not (
            _DIM < most / full_scale(dtype) < 2 or picture.is_linear_light or (dtype.itemsize == 1 and white > 200)
        )
        return cls(black, white if white > black else black + 1, is_dim)


def image_of(pixels: np.ndarray, page: Page, stretch: Levels | None) -> Image.Image:
    """`pixels` are the page's or a restoration of them."""
    exposure, top = page.metadata.exposure, full_scale(pixels.dtype)

    def shown(strip: np.ndarray) -> np.ndarray:
        if stretch:
            light = np.nan_to_num((strip.astype(np.float32) - stretch.black) / (stretch.white - stretch.black))
            return 255 * np.arcsinh(light.clip(0, 1) / _KNEE) / np.arcsinh(1 / _KNEE)
        values = np.nan_to_num(strip.astype(np.float32) / top).clip(0, 1)
        return 255 * (values if exposure is None else encode_srgb(exposure * values)).clip(0, 1)

    planes = pixels[..., :3] if pixels.shape[2] >= 3 else pixels[..., :1]
    planes = planes if pixels.dtype == np.uint8 and not stretch else by_strips(shown, np.dtype(np.uint8), planes)
    image = Image.fromarray(np.ascontiguousarray(planes[..., 0] if planes.shape[2] == 1 else planes))
    if (icc := page.metadata.icc) and icc[16:20] == (b"RGB " if image.mode == "RGB" else b"GRAY"):
        image.info["icc_profile"] = icc
    return image


def encoded(image: Image.Image) -> tuple[bytes, str]:
    """With its media type."""
    file, profile = io.BytesIO(), image.info.get("icc_profile")
    if image.width * image.height <= _LARGEST_LOSSLESS or max(image.size) > 65_000:
        image.save(file, "PNG", compress_level=1, icc_profile=profile)
        return file.getvalue(), "image/png"
    image.save(file, "JPEG", quality=98, subsampling=0, icc_profile=profile)
    return file.getvalue(), "image/jpeg"


def thumbnail(picture: Picture) -> bytes:
    page, levels, file = picture.pages[len(picture.pages) // 2], Levels.of(picture), io.BytesIO()
    step = max(1, max(page.size) // (3 * _THUMBNAIL[0]))
    image = image_of(page.pixels[::step, ::step], page, levels if levels.is_dim else None)
    image.thumbnail(_THUMBNAIL)
    image.save(file, "JPEG", quality=85, icc_profile=image.info.get("icc_profile"))
    return file.getvalue()


def data_url(picture: Image.Image | np.ndarray) -> str:
    content, media_type = encoded(Image.fromarray(picture) if isinstance(picture, np.ndarray) else picture)
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"
