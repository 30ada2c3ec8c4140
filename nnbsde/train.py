"""`python -m nnbsde.train`: the same as `nnbsde train`."""

import sys

from nnbsde.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
