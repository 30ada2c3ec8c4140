"""`python -m nnbsde`: the same as the `nnbsde` command."""

import sys

from nnbsde.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
