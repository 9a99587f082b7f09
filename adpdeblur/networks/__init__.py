"""What the networks share: layers, and files of weights."""
