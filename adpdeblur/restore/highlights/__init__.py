"""Saturated highlights: lamps that were brighter than the white which the file holds."""
