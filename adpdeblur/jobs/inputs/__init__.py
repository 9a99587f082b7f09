"""What a call reads: the files in its folders, its config, its kernel and its pictures."""
