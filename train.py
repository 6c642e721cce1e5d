"""The same as `rlrisk train`."""

import sys

from rlrisk.cli import main

if __name__ == "__main__":
    sys.argv.insert(1, "train")
    sys.exit(main())
