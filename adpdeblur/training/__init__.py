"""Trains the guide: scenes, simulated cameras and faults, and the loop."""
