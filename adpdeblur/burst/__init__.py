"""Several frames of one scene as one problem: one picture, and a kernel for each frame."""
