"""Lamps that are brighter than the white which the file holds."""
