"""A small lamp's trail is a picture of the kernel."""
