"""One module for each format. `catalogue.py` imports them on demand."""
