"""Convolutions and Fourier transforms in C. Where they cannot serve, torch does the same work."""
