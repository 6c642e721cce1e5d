"""The same as `rlrisk evaluate`."""

import sys

from rlrisk.cli import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
