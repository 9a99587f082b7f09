"""Finding the blur of a picture, from a rough guess or from none. docs/semiblind.md gives the method."""

from adpdeblur.search.finding import Finding
from adpdeblur.search.search import find_blur

__all__ = ["Finding", "find_blur"]
