"""The command line: ``python -m randlin``."""

import sys

from randlin._cli import main

if __name__ == "__main__":
    sys.exit(main())
