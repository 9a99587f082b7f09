"""FITS, through the `fits` extra. The first image is restored, and the other units are copied byte for byte."""

from adpdeblur.formats.codecs.fits.read import read
from adpdeblur.formats.codecs.fits.write import write

__all__ = ["read", "write"]
