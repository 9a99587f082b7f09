"""The parts of a picture that were never blurred. docs/method.md gives the rules."""
