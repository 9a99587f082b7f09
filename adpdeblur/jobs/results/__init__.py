"""What a call writes: under which names, over which files, and how each appears whole."""
