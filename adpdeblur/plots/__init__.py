"""Sheets and plots, drawn with matplotlib."""
