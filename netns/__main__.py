"""Makes `python -m netns` run the `pimlab` command."""

import sys

from netns.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
