"""`python -m tools.dircrash MODE`, as root. It mounts what it needs, and exits 1 on a violation."""

import argparse
import os
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from random import Random

from tools.dircrash import converting, cuts, ext4, kills, scripts, syncs, trees
from tools.dircrash.judging import ViolationError
from tools.dircrash.planning import Case
from tools.dircrash.trees import NOBODY

_MODES = {
    "kills": "SIGKILL after each system call",
    "cuts": "a simulated power cut at each system call",
    "syncs": "leave out each sync in turn, and require that a simulated cut then does harm",
    "ext4": "a power cut of a real ext4 image at each system call",
    "overlay": "the same, with the tree in the lower layer of an overlayfs on that image",
    "adopt": "SIGKILL after each system call of adopt and of eject",
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.dircrash", description=__doc__)
    parser.add_argument("mode", choices=_MODES, help="; ".join(map(": ".join, _MODES.items())))
    parser.add_argument("--seeds", type=int, default=3, help="random cases, beside a fixed one")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument(
        "--on", choices=["tmpfs", "ext4", "xfs", "btrfs"], default="tmpfs", help="for kills"
    )
    parser.add_argument("--quick", action="store_true", help="only a sample, of smaller cases")
    parser.add_argument("--stride", type=int, default=1, help="for adopt: only every Nth call")
    arguments = parser.parse_args()
    tally: Counter[str] = Counter()
    with tempfile.TemporaryDirectory(prefix="txfs-dircrash-") as outer, ExitStack() as mounts:
        os.chmod(outer, 0o755)
        memory = mounts.enter_context(
            ext4.mounted("tmpfs", f"{outer}/memory", "-t", "tmpfs", "-o", "mode=755")
        )
        parent = memory
        if arguments.on != "tmpfs":
            ext4.make_image(image := f"{memory}/kills", arguments.on)
            parent = mounts.enter_context(ext4.mounted(image, f"{outer}/disk", "-o", "loop"))
        for name, case in _cases(arguments, memory):
            try:
                _try(arguments, case, memory, parent, tally)
            except ViolationError as error:
                print(f"{name}: {error}", file=sys.stderr)
                return 1
            tally["cases"] += 1
    for what, count in tally.items():
        print(f"{what}: {count}")
    return 0


def _cases(arguments: argparse.Namespace, memory: str) -> Iterator[tuple[str, Case]]:
    fixed = scripts.FEW_STEPS if arguments.quick else scripts.EVERY_STEP
    yield "the fixed case", scripts.scripted_case(fixed, NOBODY, memory)
    for seed in range(arguments.first, arguments.first + arguments.seeds):
        if arguments.mode != "syncs":
            case = scripts.random_case(seed, memory)
            files = [identity for _, identity in case.old.walk()]
            if arguments.mode != "overlay" or len(set(files)) == len(files):  # Links are refused.
                yield f"seed {seed}", case


def _try(
    arguments: argparse.Namespace, case: Case, memory: str, parent: str, tally: Counter[str]
) -> None:
    random, quick = Random(arguments.first + tally["cases"]), arguments.quick
    cutter = cuts.Cutter(memory, random, tally)
    if arguments.mode == "kills":
        kills.run(case, parent, random, 61 if quick else 1, tally)
    elif arguments.mode in ("ext4", "overlay"):
        ext4.run(case, memory, random, 9 if quick else 1, tally, arguments.mode == "overlay")
    elif arguments.mode == "adopt":
        converting.run(case, memory, random, 4 if quick else arguments.stride, tally, not quick)
    elif arguments.mode == "syncs":
        syncs.run(cutter, memory, tally)
    elif trees.picture(case.old) != trees.picture(case.new):
        cutter.samples, cutter.each_loss = (1, False) if quick else (3, True)
        history = cutter.of_commit(case)
        cutter.cut_everywhere(history, "states after a crash in a commit")
        cutter.samples, cutter.each_loss = 1, False
        point, end = cutter.commit_point(history), len(history.events)
        moments = [point - 1, point, *random.sample(range(1, end), 0 if quick else 3)]
        for moment in moments:
            for crash in cutter.after_kill, cutter.after_cut:
                cutter.cut_everywhere(crash(history, moment), "states after a crash in a recovery")


if __name__ == "__main__":
    sys.exit(main())
