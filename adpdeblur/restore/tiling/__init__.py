"""The last solve, in parts, so that memory does not grow with the picture."""
