"""``python -m metamss_torch``: check this machine's devices, and print a report."""

import sys

from .checkup import report

if __name__ == "__main__":
    sys.exit(not report())
