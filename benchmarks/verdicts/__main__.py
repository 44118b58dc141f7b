"""Count the loops that are silently bad, and the good ones that `design` gives a "go".

Each plant is logged, a controller is designed from the log alone, and the loop is closed on the
true plant beside a fixed PI or PID that is tuned for that plant. A loop is bad if it has over twice
the PI's mean absolute error or over 1.3 times its effort, or leaves the safe range. It is silently
bad if the verdict was "go" and `Loop` gave no warning other than an alarm.
"""

import argparse
import sys

from joblib import Parallel, delayed

from benchmarks.verdicts.trials import KINDS, print_plants, print_summary, trial


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=95_000, help="the first plant of each kind")
    parser.add_argument("--plants", type=int, default=20, help="of each kind")
    parser.add_argument("--kind", action="append", choices=KINDS)
    parser.add_argument("--each", action="store_true", help="print a row for each plant")
    options = parser.parse_args()
    if options.first < 0 or options.plants < 1:
        parser.error("--first must be at least 0, and --plants at least 1")
    kinds, numbers = options.kind or KINDS, range(options.first, options.first + options.plants)
    rows = Parallel(-1)(delayed(trial)(kind, number) for kind in kinds for number in numbers)
    if options.each:
        print_plants(rows)
    print_summary(rows)
    if failed := [f"{row['kind']} {row['number']}" for row in rows if not row["baseline holds"]]:
        sys.exit(f"The fixed PI is unsafe or does not settle on: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
