"""Pictures and 1D signals, read and written back whole. Each codec is imported when a file needs it."""

from adpdeblur.formats.catalogue import PICTURE_SUFFIXES, SIGNAL_SUFFIXES, format_of_suffix, stem_of, suffix_of
from adpdeblur.formats.files import check_writable_format, output_format, read_picture, write_picture
from adpdeblur.formats.picture import Metadata, Page, Picture

__all__ = [
    "PICTURE_SUFFIXES",
    "SIGNAL_SUFFIXES",
    "Metadata",
    "Page",
    "Picture",
    "check_writable_format",
    "format_of_suffix",
    "output_format",
    "read_picture",
    "stem_of",
    "suffix_of",
    "write_picture",
]
