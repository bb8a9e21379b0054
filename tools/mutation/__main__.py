"""python -m tools.mutation: see --help."""

import argparse
import math
import random
import re
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path

from tools.mutation.mutants import mutants_of
from tools.mutation.trial import Trials

_CHECKOUT = Path(__file__).resolve().parents[2]


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m tools.mutation",
        description="Plants one bug at a time in a copy of the checkout, and runs the tests that "
        "call the function with the bug. Name only tests that need no mount.",
    )
    parser.add_argument("--seed", type=int, default=0, help="chooses the sample (0)")
    parser.add_argument("--count", type=int, default=100, help="the size of the sample (100)")
    parser.add_argument(
        "--again", type=Path, metavar="REPORT", help="try only what an earlier report left alive"
    )
    parser.add_argument(
        "--budget",
        type=float,
        default=math.inf,
        metavar="SECONDS",
        help="start no further test on a mutant after so much processor time (no limit)",
    )
    parser.add_argument("package", type=Path, help="a directory or a file, such as txfs/store")
    parser.add_argument("tests", nargs=argparse.REMAINDER, help="the arguments for pytest")
    arguments = parser.parse_args()
    if any(_CHECKOUT.glob("txfs/*.so")):
        parser.error("compiled code would hide the mutants; run this without tools/compiled")
    package = _CHECKOUT / arguments.package
    sources = sorted(package.rglob("*.py")) if package.is_dir() else [package]
    if not package.exists() or not arguments.tests:
        parser.error("name a package of the checkout, and then its tests")
    every = [one for path in sources for one in mutants_of(_CHECKOUT, path.relative_to(_CHECKOUT))]
    if arguments.again:
        lines = arguments.again.read_text().splitlines()
        alive = {_without_line(line.partition(": ")[2]) for line in lines if line[:6] != "killed"}
        sample = [mutant for mutant in every if _without_line(str(mutant)) in alive]
    else:
        sample = random.Random(arguments.seed).sample(every, min(arguments.count, len(every)))
    verdicts = Counter[str]()
    with tempfile.TemporaryDirectory(prefix="txfs-mutation-") as directory:
        copy = Path(directory).resolve() / "checkout"
        shutil.copytree(
            _CHECKOUT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__", "build")
        )
        trials = Trials(copy, arguments.tests, arguments.budget)
        for mutant in sample:
            verdicts[verdict := trials.judge(mutant)] += 1
            print(f"{verdict}: {mutant}", flush=True)
    counts = ", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common())
    print(f"{len(sample)} of {len(every)} mutants tried: {counts}")
    return 0 if verdicts.keys() <= {"killed"} else 1


def _without_line(description: str) -> str:
    """A mutant is still the same one after lines were added above it."""
    return re.sub(r":[0-9]+ ", " ", description, count=1)


if __name__ == "__main__":
    sys.exit(main())
