"""python -m tools.databases [--seconds N] [--seed N] [-o OPTIONS] [ENGINE...]"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tools.databases import engines
from tools.databases.soak import soak, verify


def _txfs(*words: str | Path) -> None:
    subprocess.run([sys.executable, "-m", "txfs", *words], check=True, stdout=subprocess.DEVNULL)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.databases", description=__doc__)
    parser.add_argument("engines", nargs="*", metavar="ENGINE", help=", ".join(engines.NAMES))
    parser.add_argument("--seconds", type=float, default=60, help="for each engine")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("-o", dest="options", default="lock_wait=5", help="mount options")
    arguments = parser.parse_args()
    if unknown := set(arguments.engines) - set(engines.NAMES):
        parser.error(f"unknown engine {unknown.pop()!r}; there are {', '.join(engines.NAMES)}")
    failed = False
    for engine in arguments.engines or engines.NAMES:
        scratch = Path(tempfile.mkdtemp(prefix="txfs-databases-"))
        store, point = scratch / "store", scratch / "mnt"
        mount = "mount", store, point, "--log", scratch / "log", "-o", arguments.options
        _txfs(*mount)
        try:
            outcome = soak(engine, point / engine, arguments.seconds, arguments.seed)
            findings = verify(engine, point / engine, outcome)
            _txfs("umount", point)
            _txfs("check", store)
            _txfs(*mount)
            findings += verify(engine, point / engine, outcome)
        finally:
            _txfs("umount", "--force", point)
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
