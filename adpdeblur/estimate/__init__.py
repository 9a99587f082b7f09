"""What a picture tells about itself: its levels, its noise, and which samples can be believed."""
