"""`python -m benchmarks [NAME...]` runs the named benchmarks, or all of them."""

import importlib
import sys

from vil_localizer._process import use_one_thread

NAMES = (
    "points",
    "odometry",
    "wheels",
    "lines",
    "clouds",
    "consistency",
    "mapping",
    "slam_maps",
    "handheld",
    "lenses",
    "city",
    "solvers",
    "descriptors",
    "change",
    "faults",
    "integrity",
    "cost",
    "first_run",
    "live",
    "growth",
)

use_one_thread()
for name in sys.argv[1:] or NAMES:
    if name not in NAMES:
        sys.exit(f"no benchmark '{name}'; choose from {', '.join(NAMES)}")
    importlib.import_module(f"benchmarks.{name}").main()
