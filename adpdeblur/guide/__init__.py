"""The network that makes the guide, the solves between its stages, and its weights files."""
