"""Adapts the blur with ADP-β."""
