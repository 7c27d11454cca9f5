"""``python -m rtfmri``."""

from rtfmri.cli import main

if __name__ == "__main__":
    main()
