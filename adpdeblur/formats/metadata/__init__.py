"""Metadata that several formats share, and how it follows the pixels."""
