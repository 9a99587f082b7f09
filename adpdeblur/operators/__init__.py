"""Linear maps with their adjoints: convolution, differences, colour."""
