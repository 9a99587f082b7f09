"""The microscope makers' own formats, through the `microscopy` extra. Their results are written as OME-TIFF."""
