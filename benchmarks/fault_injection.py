"""`record` and `run` under drawn sequences of faults, on every link. Exits with 1 if one breaks an
invariant. tests/support/fault_injection.py has the faults and the invariants.
"""

import argparse
import contextlib
import sys
import tempfile
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from hypothesis import HealthCheck, Phase, given, seed, settings

from benchmarks.timing import print_table
from tests.support.fault_injection import LINKS, Case, cases, check, inject, served


def injected(name: str, sequences: int, first_seed: int) -> Counter[str]:
    """Counts the sequences on one link, by their exit status and by whether they broke anything."""
    counts: Counter[str] = Counter()

    @seed(first_seed + LINKS.index(name))
    @settings(
        max_examples=sequences,
        phases=[Phase.generate],
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(cases)
    def run(case: Case) -> None:
        outcome = inject(link, case)
        counts.update(["sequences", "signal" if outcome.status > 128 else str(outcome.status)])
        counts["faults"] += len(outcome.injector.fired)
        try:
            check(case, outcome)
        except AssertionError:
            counts["broken"] += 1
            print(
                name, case, traceback.format_exc(-1), outcome.status, outcome.said[-700:], sep="\n"
            )

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), served(name) as link:
        run()
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sequences", type=int, default=2000, help="in all")
    parser.add_argument("--seed", type=int, default=80_000)
    options = parser.parse_args()
    # A process for each link: they mostly wait.
    share = options.sequences // len(LINKS)
    with ProcessPoolExecutor(len(LINKS)) as pool:
        found = list(pool.map(partial(injected, sequences=share, first_seed=options.seed), LINKS))
    keys = ["sequences", "faults", "broken", "0", "2", "3", "4", "signal"]
    rows = [
        [name, *(counts[key] for key in keys)] for name, counts in zip(LINKS, found, strict=True)
    ]
    print_table("Fault sequences, and their exit statuses", ["link", *keys], rows)
    sys.exit(any(counts["broken"] for counts in found))


if __name__ == "__main__":
    main()
