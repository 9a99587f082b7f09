"""Finds a blur that varies over the picture."""
