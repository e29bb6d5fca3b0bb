"""``python -m markovrel`` is the ``markovrel`` command."""

import sys

from markovrel.cli import main

if __name__ == "__main__":
    sys.exit(main())
