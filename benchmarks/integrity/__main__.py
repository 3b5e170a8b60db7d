"""`python -m benchmarks.integrity` runs a part of the campaign, or repeats single runs."""

import argparse

from vil_localizer._process import use_one_thread

from .campaign import FRAMES, campaign, fixed_rows, repeat
from .cases import SEEDS

parser = argparse.ArgumentParser(prog="python -m benchmarks.integrity", description=__doc__)
parser.add_argument("seed", type=int, nargs="*", help="repeat these runs, and tell their stories")
parser.add_argument("--faults", nargs="*", metavar="NAME=SIZE", help="in place of the seed's own")
parser.add_argument("--seeds", choices=SEEDS, default="tuning")
parser.add_argument("--frames", type=int, default=FRAMES, help="at least this many, with faults")
parser.add_argument("--only", default="", metavar="TEXT", help="scenes with this in their names")
parser.add_argument("--fixed", action="store_true", help="the fixed rows instead")
options = parser.parse_args()

use_one_thread()
if options.seed:
    for seed in options.seed:
        repeat(seed, options.faults)
elif options.fixed:
    fixed_rows()
else:
    campaign(options.seeds, options.frames, options.only)
