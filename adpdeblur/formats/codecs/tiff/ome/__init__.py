"""OME-XML: the description of a microscope's TIFF."""
