"""Runs the same random operations on a mount and on the host filesystem, and compares them.

The operations are mixed with transactions, savepoints, snapshots, remounts and kills. With
--in-place they run in transactions on an ordinary directory instead of a mount.
"""

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path

from tools.differential.choices import abridged
from tools.differential.directory import DirectoryTrial, remove
from tools.differential.trees import MismatchError
from tools.differential.trial import Trial


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.differential", description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="the first seed (default: 0)")
    parser.add_argument("--seeds", type=int, default=20, help="how many to run (default: 20)")
    parser.add_argument("--steps", type=int, default=2000, help="for each seed (default: 2000)")
    parser.add_argument("--options", help="mount options (default: the seed chooses)")
    parser.add_argument("--directory", help="where to work; it should be on ext4")
    parser.add_argument("--in-place", metavar="DIR", help="test an ordinary directory made in DIR")
    arguments = parser.parse_args()

    counts: Counter[str] = Counter()
    failures = 0
    for seed in range(arguments.seed, arguments.seed + arguments.seeds):
        directory = Path(tempfile.mkdtemp(prefix="txfs-differential-", dir=arguments.directory))
        trial: Trial | DirectoryTrial
        real = Path(arguments.in_place or "", f"{directory.name}.real").resolve()
        if arguments.in_place:
            trial = DirectoryTrial(directory.resolve(), seed, real)
        else:
            trial = Trial(directory.resolve(), seed, arguments.options)
        try:
            trial.run(arguments.steps)
        except (MismatchError, OSError) as error:
            failures += 1
            (directory / "history").write_text("\n".join([*trial.history, ""]))
            print(*trial.history[-10:], abridged(str(error)), sep="\n")
            print(f"--seed {seed} failed with {trial.options}; see {directory}\n", flush=True)
        else:
            remove(directory)
            if arguments.in_place:
                remove(real)
        counts += trial.counts
    print(", ".join(f"{name} {count}" for name, count in counts.most_common()))
    print(f"{failures} of {arguments.seeds} seeds failed")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
