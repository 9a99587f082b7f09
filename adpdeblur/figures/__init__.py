"""Sheets and plots. This is the only package that imports matplotlib, and it is imported only to draw."""
