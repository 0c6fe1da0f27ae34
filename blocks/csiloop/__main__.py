"""`python -m csiloop`."""

from csiloop.cli import main

if __name__ == "__main__":
    main()
