"""Deblurring with MAID-ADP-β."""

__version__ = "0.1.0"
