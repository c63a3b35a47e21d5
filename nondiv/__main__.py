"""`python -m nondiv` is the command `nondiv`."""

import sys

from nondiv.cli import main

sys.exit(main())
