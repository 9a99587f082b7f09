"""What HEIC and AVIF share. Each picture in a file is a page, and a result is that file with new pictures in it."""

from adpdeblur.formats.codecs.heif.read import read
from adpdeblur.formats.codecs.heif.source import Codec, Coding
from adpdeblur.formats.codecs.heif.write import write

__all__ = ["Codec", "Coding", "read", "write"]
