"""The judge: a small network that tells what a restoration gains, at each place and on the whole."""
