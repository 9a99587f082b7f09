"""FITS, through the `fits` extra. The science images are restored, and the data of the other units are copied."""

from adpdeblur.formats.codecs.fits.read import read
from adpdeblur.formats.codecs.fits.uncertainty import stated_variance
from adpdeblur.formats.codecs.fits.write import write

__all__ = ["read", "stated_variance", "write"]
