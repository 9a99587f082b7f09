"""What a picture tells about itself: its levels, noise, blur and clipped pixels."""
