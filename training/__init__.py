"""The training of the blur-map network and the judge. It is not installed with the package."""
