"""The `guided` regulariser, with the network that makes its guide."""
