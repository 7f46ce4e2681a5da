"""`python -m netns` is `pimlab`."""

import sys

from netns.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
