"""`python -m lenkf_dist` is the `lenkf` command."""

import sys

from lenkf_dist.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
