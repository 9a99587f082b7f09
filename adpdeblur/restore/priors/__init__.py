"""How each regulariser is set up for a picture: its weights for a noise level, its solver and its margins."""
