"""Solvers of the lower level and of linear systems."""
