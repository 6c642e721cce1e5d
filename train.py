"""The same as `rlrisk train`."""

import sys

from rlrisk.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
