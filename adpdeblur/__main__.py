"""`python -m adpdeblur`."""

from adpdeblur.cli import main

if __name__ == "__main__":
    main()
