"""`python -m pimd`."""

import sys

from pimd.cli.main import main

sys.exit(main())
