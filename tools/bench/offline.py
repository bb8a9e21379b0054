"""The memory of the commands that fill an unmounted store."""

import os
import shutil
import subprocess
from pathlib import Path

import txfs
from tools.bench import engine, work
from tools.bench.filesystems import Txfs, mounted
from tools.bench.lab import BenchError, Lab
from tools.bench.memory import MB
from tools.bench.results import Goal, Row
from tools.bench.sizes import both, show_files

_MOST_MB = 500
# The kernel counts a child's peak from its parent's size at the fork, so a small one starts it.
_MEASURING = """import os, resource, sys
status = os.waitpid(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)[1]
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(bool(status))
"""


def filling(lab: Lab) -> list[Row]:
    """Peak memory of `import` and `load` with 1,000,000 files."""
    sizes = both(lab.sizes.store_files)
    importing, loading = (
        Row(
            f"Peak memory of `{command}`",
            "MB",
            [Goal(show_files(files), None, "at most", _MOST_MB) for files in sizes],
        )
        for command in ("import", "load")
    )
    for files in lab.turns(sizes):
        home, mount = lab.directory(), Txfs(lab)
        _make_tree(home / "tree", files)
        importing.add(show_files(files), _peak(lab, None, "import", home / "tree", mount.backing))
        snapshots = txfs.Snapshots(mounted(mount).path)
        snapshots.create("all")
        with open(home / "dump", "wb") as dump:
            snapshots.dump("all", dump)
        mount.remove()
        loading.add(show_files(files), _peak(lab, home / "dump", "load", home / "loaded"))
        shutil.rmtree(home)
    return [importing, loading]


def _make_tree(root: Path, files: int) -> None:
    data, made = work.payloads(engine.STORED_FILE), None
    for index in range(files):
        path = f"{root}/{engine.path_in_store(files, index)}"
        if made != (directory := os.path.dirname(path)):
            os.makedirs(made := directory)
        work.write_file(path, next(data))


def _peak(lab: Lab, stdin: Path | None, *arguments: str | Path) -> float:
    with open(stdin or os.devnull, "rb") as source:
        done = subprocess.run(
            [lab.txfs[0], "-ISc", _MEASURING, *lab.txfs, *arguments],
            stdin=source,
            env=lab.environment,
            capture_output=True,
            text=True,
        )
    if done.returncode:
        raise BenchError(f"txfs {arguments[0]} failed: {done.stderr.strip()}")
    return (int(done.stdout.split()[-1]) << 10) / MB
