"""TIFF. tifffile decodes and encodes the pixels, and the tags are copied as bytes."""

from adpdeblur.formats.codecs.tiff.read import read
from adpdeblur.formats.codecs.tiff.tags import with_levels
from adpdeblur.formats.codecs.tiff.write import write

__all__ = ["read", "with_levels", "write"]
