"""The local network: which blur acts at each place of a photograph, and the picture without it."""
