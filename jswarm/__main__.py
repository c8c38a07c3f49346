"""``python -m jswarm`` is the ``jswarm`` command."""

import sys

from jswarm.cli import main

if __name__ == "__main__":
    sys.exit(main())
