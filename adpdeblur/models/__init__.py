"""The three networks and their weights: the unrolled guide, the blur-map network and the judge."""
