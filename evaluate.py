"""The same as `rlrisk evaluate`."""

import sys

from rlrisk.cli import main

if __name__ == "__main__":
    sys.argv.insert(1, "evaluate")
    sys.exit(main())
