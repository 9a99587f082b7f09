"""What was seen, and what it tells of itself: its levels, noise, background and saturation."""
