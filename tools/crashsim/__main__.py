"""python -m tools.crashsim: see --help."""

import argparse
import logging
import math
import sys
import time
from collections import Counter
from collections.abc import Callable

from tools.crashsim.crashes import STATES, Simulation, seed_that_misses
from tools.crashsim.faults import FAILED, fail_every_call
from tools.crashsim.fuzzing import INPUTS, fuzz
from tools.crashsim.mirrors import CURRENT, MirrorSimulation


def _cuts(seed: int) -> Counter[str]:
    simulation = Simulation(seed)
    simulation.run()
    return simulation.covered


def _mirrors(seed: int) -> Counter[str]:
    simulation = MirrorSimulation(seed)
    simulation.run()
    return simulation.covered


def _soak(run: Callable[[int], Counter[str]], unit: str, arguments: argparse.Namespace) -> int:
    covered: Counter[str] = Counter()
    seed = arguments.seed
    deadline = time.monotonic() + 60 * arguments.minutes
    while covered[unit] < arguments.count and time.monotonic() < deadline:
        try:
            covered += run(seed)
        except Exception as error:
            error.add_note(f"to replay: {arguments.mode} --seed {seed} --count 1")
            raise
        print(f"seed {seed}: {covered[unit]} {unit}", file=sys.stderr)
        seed += 1
    for what, count in sorted(covered.items()):
        print(f"{count:>9} {what}")
    return 0


def _syncs(arguments: argparse.Namespace) -> int:
    sites: set[str] = set()
    seeds = range(arguments.seed, arguments.seed + 20)
    for seed in seeds[:3]:
        simulation = Simulation(seed)
        simulation.run()
        sites |= simulation.syncs
    found = {site: seed_that_misses(site, seeds) for site in sorted(sites)}
    for site, finding in found.items():
        print(f"{site}: {finding or 'NOT MISSED'}")
    return 0 if all(found.values()) else 1


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m tools.crashsim", description="Crashes a store on a simulated disk."
    )
    parser.add_argument(
        "mode",
        choices=("cuts", "mirrors", "faults", "syncs", "fuzz"),
        help="cut the power at every write and sync; the same under a mirror; "
        "fail every call in turn; "
        "remove each sync in turn, and require that the cuts show it; "
        "or fuzz the parsers of dumps and safe records",
    )
    parser.add_argument("--seed", type=int, default=0, help="the first seed (0)")
    parser.add_argument(
        "--count", type=int, default=2000, help="at least so many crash states, calls or inputs"
    )
    parser.add_argument(
        "--minutes", type=float, default=math.inf, help="start no further seed after so long"
    )
    arguments = parser.parse_args()
    logging.getLogger("txfs.store").setLevel(logging.CRITICAL)  # It logs every fault put to it.
    if arguments.mode == "syncs":
        return _syncs(arguments)
    if arguments.mode == "cuts":
        return _soak(_cuts, STATES, arguments)
    if arguments.mode == "mirrors":
        return _soak(_mirrors, CURRENT, arguments)
    if arguments.mode == "fuzz":
        return _soak(fuzz, INPUTS, arguments)
    return _soak(fail_every_call, FAILED, arguments)


if __name__ == "__main__":
    sys.exit(main())
