"""The long campaign: python -m tests.campaign --on memory --count 1000"""

import argparse
import sys
import traceback

from tests.campaign.invariants import check_or_exit

parser = argparse.ArgumentParser(description="Check the invariants on random scenarios and fault schedules.")
parser.add_argument("--on", default="memory", choices=["memory", "processes"])
parser.add_argument("--first", type=int, default=0, help="the first seed")
parser.add_argument("--count", type=int, default=100)
options = parser.parse_args()

failed = 0
for seed in range(options.first, options.first + options.count):
    print(f"seed {seed}", end="\r", file=sys.stderr, flush=True)  # a hang leaves its seed on the screen
    try:
        check_or_exit(seed, options.on)
    except Exception:
        failed += 1
        traceback.print_exc(limit=-2)
print(f"campaign: {options.count - failed} passed, {failed} failed")
sys.exit(bool(failed))
