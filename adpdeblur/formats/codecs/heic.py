"""HEIC, through the `heic` extra. Results are written as PNG."""

from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from adpdeblur.formats.errors import check_size, import_extra
from adpdeblur.formats.metadata import xmp
from adpdeblur.formats.metadata.exif import without_prefix
from adpdeblur.formats.metadata.orientation import upright
from adpdeblur.formats.picture import Metadata, Page, Picture
from adpdeblur.formats.samples import straightened

_LIKE_SRGB = {"color_primaries": (1, 2, 5, 6), "transfer_characteristics": (1, 2, 6, 13)}  # codes of ITU-T H.273
_ATTACHMENTS = {
    "thumbnails": "thumbnail",
    "depth_images": "depth map",
    "aux": "gain map or mattes",
    "metadata": "further metadata",
}


def read(file: BinaryIO, limit: int) -> Picture:
    image = import_extra("pillow_heif", "heic").open_heif(file, convert_hdr_to_8bit=False)
    check_size(image.size[0], image.size[1], limit)
    info, warnings = image.info, []
    if len(image) > 1:
        warnings.append(f"only the main picture of {len(image)} was read")
    codes = info.get("nclx_profile") or {}
    if not info.get("icc_profile") and any(codes.get(key, 2) not in usual for key, usual in _LIKE_SRGB.items()):
        warnings.append("its wide-gamut or HDR colour tag could not be kept, so the result may look dull")
    metadata = Metadata(info.get("icc_profile") or None, without_prefix(info.get("exif")), info.get("xmp") or None)
    if lost := _attachments(info, metadata):
        warnings.append(f"its {', '.join(lost)} could not be kept")
    page = Page.from_samples(np.array(image), metadata)
    if image.premultiplied_alpha and page.alpha is not None:
        page = replace(page, pixels=straightened(page.pixels, page.alpha))
    # libheif has turned the pixels already, so only the tags need setting right.
    return Picture([upright(page, orientation=1)], "heic", warnings)


def _attachments(info: dict[str, Any], metadata: Metadata) -> list[str]:
    names = [name for key, name in _ATTACHMENTS.items() if info.get(key)]
    packet = metadata.xmp or b""
    return names + ["motion photo's video"] * (xmp.without(packet, xmp.VIDEO) != packet)
