"""The term α J(x) of the lower level."""
