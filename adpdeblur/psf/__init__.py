"""Finding the blur of a picture, from a rough guess or from none. docs/semiblind.md gives the method."""
