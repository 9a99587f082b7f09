"""The ADP-β problem and the methods that solve it."""
