"""`python -m hevfast`."""

import sys

from hevfast.cli import main

if __name__ == "__main__":
    sys.exit(main())
