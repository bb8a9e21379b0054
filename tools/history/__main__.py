"""Checks random concurrent histories for strict serializability. Exits with 1 on a failure."""

import argparse
import contextlib
import itertools
import sys
import traceback
from collections import Counter
from collections.abc import Callable, Iterator

from tools.history import engine
from tools.history.broken import FAULTS
from tools.history.mounted import Footprint, mounted
from tools.history.search import Failure
from txfs.compiled import is_compiled

# The allocator's high-water mark creeps a little. A leak of one view each would be far more.
_MEMORY_SLACK = 1 << 20
_STAGES = 4


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m tools.history", description=__doc__)
    add = parser.add_argument
    add("--transactions", type=int, default=2000, help="read-write commits to check, at least")
    add("--seed", type=int, default=0, help="the first round's seed; later rounds count up")
    add("--mount", action="store_true", help="run on a real mount, and watch the daemon's growth")
    add(
        "--concurrency",
        choices=["versions", "locking"],
        help="default: both on the engine, and versions on a mount",
    )
    add("--break", dest="fault", choices=FAULTS, help="break the lock manager on purpose")
    arguments = parser.parse_args()
    if arguments.fault and is_compiled():
        parser.error("--break cannot alter compiled code; run it without tools/compiled")
    return arguments


def _stages(play: Callable[[int], Counter[str]], first: int, transactions: int) -> Iterator[None]:
    counts: Counter[str] = Counter()
    seeds = itertools.count(first)
    for stage in range(1, _STAGES + 1):
        while counts["committed"] * _STAGES < transactions * stage:
            seed = next(seeds)
            try:
                counts += play(seed)
            except Exception as error:
                error.add_note(f"to repeat this round, use --seed {seed} --transactions 1")
                raise
        print(", ".join(f"{count} {name}" for name, count in sorted(counts.items())), flush=True)
        yield


def _on_engine(arguments: argparse.Namespace) -> None:
    def play(seed: int) -> Counter[str]:
        return engine.play(seed, arguments.concurrency)[2]

    with FAULTS[arguments.fault]() if arguments.fault else contextlib.nullcontext():
        list(_stages(play, arguments.seed, arguments.transactions))


def _on_mount(arguments: argparse.Namespace) -> None:
    prints: list[Footprint] = []
    with mounted(arguments.concurrency or "versions", arguments.fault) as mount:
        for _ in _stages(mount.play, arguments.seed, arguments.transactions):
            prints.append(now := mount.footprint())
            print(f"  daemon: {now.resident_bytes >> 10} KiB, {now.kernel_inodes} kernel inodes")
    if prints[-1].kernel_inodes > prints[0].kernel_inodes:
        raise Failure("finished views have left inodes in the kernel")
    # The first half fills the caches, and a short run never gets beyond that.
    growth = prints[-1].resident_bytes - prints[1].resident_bytes
    if growth > _MEMORY_SLACK and arguments.transactions >= 10_000:
        raise Failure(f"the daemon has grown by {growth >> 10} KiB in the second half")


def main() -> int:
    arguments = _parse()
    try:
        (_on_mount if arguments.mount else _on_engine)(arguments)
    except Failure as failure:
        print(*traceback.format_exception_only(failure), sep="", file=sys.stderr)
        return 1
    print("no anomaly")
    return 0


if __name__ == "__main__":
    sys.exit(main())
