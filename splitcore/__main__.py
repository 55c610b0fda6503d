"""`python -m splitcore` is the `splitcore` command."""

import sys

from splitcore.cli import main

sys.exit(main())
