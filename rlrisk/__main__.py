import sys

from rlrisk.cli import main

sys.exit(main())
