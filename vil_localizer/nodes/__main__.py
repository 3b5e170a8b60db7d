"""`python -m vil_localizer.nodes NAME --ros-args ...` runs one node."""

import sys

from .entry import run

run(sys.argv[1])
