"""``python -m stochfem.cli``."""

import sys

from stochfem.cli import main

if __name__ == "__main__":
    sys.exit(main())
