"""The unrolled network, whose picture the lower level is regularised around."""
