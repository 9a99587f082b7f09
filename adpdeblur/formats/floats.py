"""The names in `depth` that `--float` needs."""

from adpdeblur.formats.depth import as_floats, holds_counts

__all__ = ["as_floats", "holds_counts"]
