"""Lets ``python -m rtfmri`` stand for the ``rtfmri`` command."""

from rtfmri.cli import main

if __name__ == "__main__":
    main()
