"""python -m tools.databases [--seconds N] [--seed N] [--hosts N] [-o OPTIONS] [ENGINE...]"""

import argparse
import contextlib
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from tools.databases import engines
from tools.databases.soak import soak, verify
from tools.loopback.caches import cached
from tools.loopback.etcd import EtcdCluster


def _txfs(*words: str | Path) -> None:
    subprocess.run([sys.executable, "-m", "txfs", *words], check=True, stdout=subprocess.DEVNULL)


@contextlib.contextmanager
def _mounted(scratch: Path, disks: list[Path], options: str) -> Iterator[list[Path]]:
    """The store, once through each of the directories that hold it."""
    points = [scratch / f"mnt{host}" for host in range(len(disks))]
    with contextlib.ExitStack() as stack:
        for disk, point in zip(disks, points, strict=True):
            _txfs("mount", disk / "store", point, "--log", point.with_suffix(".log"), "-o", options)
            stack.callback(_txfs, "umount", "--force", point)
        yield points


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.databases", description=__doc__)
    parser.add_argument("engines", nargs="*", metavar="ENGINE", help=", ".join(engines.NAMES))
    parser.add_argument("--seconds", type=float, default=60, help="for each engine")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--hosts", type=int, default=1, help="that share the store and the workers")
    parser.add_argument("-o", dest="options", default="lock_wait=5", help="mount options")
    arguments = parser.parse_args()
    if unknown := set(arguments.engines) - set(engines.NAMES):
        parser.error(f"unknown engine {unknown.pop()!r}; there are {', '.join(engines.NAMES)}")
    failed = False
    for engine in arguments.engines or engines.NAMES:
        scratch = Path(tempfile.mkdtemp(prefix="txfs-databases-"))
        with contextlib.ExitStack() as stack:
            options, disks = arguments.options, [scratch]
            if arguments.hosts > 1:
                options += "," + stack.enter_context(EtcdCluster(scratch / "etcd")).options
                (shared := scratch / "disk").mkdir()
                caches = (scratch / f"cache{host}" for host in range(arguments.hosts))
                disks = [stack.enter_context(cached(shared, cache)) for cache in caches]
            with _mounted(scratch, disks, options) as points:
                home, *elsewhere = homes = [point / engine for point in points]
                outcome = soak(engine, home, arguments.seconds, arguments.seed, elsewhere)
                findings = [found for one in homes for found in verify(engine, one, outcome)]
            _txfs("check", (shared if elsewhere else scratch) / "store")
            with _mounted(scratch, disks[:1], options):
                findings += verify(engine, home, outcome)
        counts = ", ".join(f"{count:,} {what}" for what, count in sorted(outcome.counts.items()))
        print(f"{engine}: {counts}; {len(set(findings))} findings", flush=True)
        if findings:
            print(*sorted(set(findings))[:20], f"The store is kept in {scratch}", sep="\n")
            failed = True
        else:
            shutil.rmtree(scratch)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
