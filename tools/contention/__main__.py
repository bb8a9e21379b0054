"""Compares dynamic versioning (DV) with two-phase locking (2PL), beside the paper's figures.

Exits with 1 if DV does not block at least 60% fewer transactions at 10% and 25% updates.
"""

import argparse
import sys

from tools.contention.simulation import Simulation, workload

# The paper's table 3, for 250,000 records: the mean and the most versions, by percent of updates.
_PAPER_VERSIONS = {10: (317, 477), 25: (966, 1495), 40: (1476, 2522), 50: (1622, 2669)}
_COLUMNS = (
    "Records | Updates | Blocked, 2PL | Blocked, DV | Fewer | Aborts, 2PL | Aborts, DV"
    " | Versions, mean / most | Most, of records | Paper, mean / most"
)
_PAPER = """
The paper: 60% to 90% fewer blocked; versions about 1% of the records or less; for both methods,
aborts under 0.5% at 1,000,000 records, and from 10% to 20% at 250,000."""


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.contention", description=__doc__)
    add = parser.add_argument
    add("--records", type=int, nargs="+", default=[250_000, 500_000, 750_000, 1_000_000])
    add("--updates", type=int, nargs="+", default=[10, 25, 40, 50], help="percent of references")
    add("--transactions", type=int, default=1000, help="commits in each run")
    add("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if min(arguments.records) < 1000 or arguments.transactions < 1:
        parser.error("a run needs at least 1000 records and one transaction")
    print(f"| {_COLUMNS} |\n" + "|--:" * len(_COLUMNS.split("|")) + "|")
    missed = False
    for records in arguments.records:
        for updates in arguments.updates:
            locking, versions = (
                Simulation(mode, workload(arguments.seed, records, updates / 100)).run(
                    arguments.transactions
                )
                for mode in (False, True)
            )
            fewer = 1 - versions.blocked / locking.blocked if locking.blocked else 0
            missed |= updates in (10, 25) and fewer < 0.6
            paper = _PAPER_VERSIONS.get(updates, ()) if records == 250_000 else ()
            cells = [
                f"{records:,} | {updates}% | {locking.blocked:.2f} | {versions.blocked:.2f}",
                f"{fewer:.0%}",
                *(f"{one.restarts / one.commits:.1%}" for one in (locking, versions)),
                f"{versions.versions:,.0f} / {versions.most_versions:,}",
                f"{versions.most_versions / records:.2%}",
                " / ".join(f"{count:,}" for count in paper),
            ]
            print("|", " | ".join(cells), "|", flush=True)
    print(_PAPER)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
