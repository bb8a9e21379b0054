"""Six everyday jobs on a source tree, each as one whole `txfs run`."""

import os
import statistics
import sysconfig
import tarfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from tools.bench import host
from tools.bench.filesystems import Host, Overlay, Txfs, mounted
from tools.bench.lab import Lab
from tools.bench.results import Goal, Row
from tools.bench.sizes import SAME, show_files

_GIT = "git -c core.fsync=none -c gc.auto=0 -c user.name=bench -c user.email=bench@localhost"
# In this order, each finds what it needs, and the last leaves nothing.
JOBS = {
    "untar": 'tar -xf "$0"',
    "git add and commit": f"{_GIT} init -q && {_GIT} add -f tree && {_GIT} commit -qm tree",
    "git status": f"{_GIT} status",
    "grep -r": "grep -rc import tree",
    "cp -a": "cp -a tree copy",
    "rm -rf": "rm -rf tree copy .git",
}
_MEAN = "Geometric mean of the six jobs"
_NOT_SOURCE = {"__pycache__", "site-packages", "dist-packages"}

Runner = Callable[[Lab, Host, list[str | Path]], None]


def beside_overlay(lab: Lab) -> list[Row]:
    """Six jobs on Python's standard library under `txfs run`, beside fuse-overlayfs."""
    entrants: list[tuple[str, Host, Runner]] = [("txfs", mounted(Txfs(lab)), _in_transaction)]
    if lab.has(Overlay.name, "fuse-overlayfs", "fuse-overlayfs"):
        entrants.append((Overlay.name, Overlay(lab), _on_fresh_mount))
    entrants.append(("host", Host(lab), _directly))
    return _measure(
        lab,
        entrants,
        lambda most: [Goal("txfs", Overlay.name, "at most", most), Goal("txfs", "host")],
    )


def on_directory(lab: Lab) -> list[Row]:
    """The six jobs with `--dir`, beside the same on a mount."""
    entrants: list[tuple[str, Host, Runner]] = [
        ("--dir", Host(lab), _on_directory),
        ("mount", mounted(Txfs(lab)), _in_transaction),
    ]
    return _measure(lab, entrants, lambda _: [Goal("--dir", "mount", "at most", SAME)])


def _measure(
    lab: Lab, entrants: Sequence[tuple[str, Host, Runner]], goals: Callable[[float], list[Goal]]
) -> list[Row]:
    if not lab.has("git", "git", "git"):
        return []
    archive, count = source_archive(lab)
    mean = Row(_MEAN, "s", goals(0.9))
    rows = {job: Row(f"{job}, {show_files(count)}", "s", goals(1.3)) for job in JOBS}
    for _, place, run in entrants:  # The first start writes the bytecode.
        run(lab, place, ["sh", "-c", "touch warm; rm warm; touch ."])
        _rest(place)
    for name, place, run in lab.turns(entrants):
        for job, script in JOBS.items():
            with place.timed() as cost:
                run(lab, place, ["sh", "-ec", script, archive])
            rows[job].add(name, cost.seconds, cost.trips_per(count))
            _rest(place)
        mean.add(name, statistics.geometric_mean(r.series[name].samples[-1] for r in rows.values()))
    return [mean, *rows.values()]


def _directly(lab: Lab, place: Host, command: list[str | Path]) -> None:
    lab.run(*command, cwd=place.path)


def _under_run(options: list[str], lab: Lab, place: Host, command: list[str | Path]) -> None:
    lab.run(*lab.txfs, "run", *options, "--", *command, cwd=place.path)


_in_transaction = partial(_under_run, [])
_on_directory = partial(_under_run, ["--dir", "."])


def _on_fresh_mount(lab: Lab, place: Host, command: list[str | Path]) -> None:
    """Like a transaction, it starts with empty kernel caches and ends with its changes durable."""
    place.mount()
    _directly(lab, place, command)
    host.flush(place.backing)


def _rest(place: Host) -> None:
    if isinstance(place, Overlay):
        place.unmount()
    place.settle()
    host.flush(place.lab.root)


def source_archive(lab: Lab) -> tuple[Path, int]:
    """Python's standard library, or an even sample of it. Returns how many files that is, too."""
    library, paths = sysconfig.get_path("stdlib"), []
    for directory, below, names in os.walk(library):
        below[:] = sorted(set(below) - _NOT_SOURCE)
        paths += [os.path.join(directory, name) for name in sorted(names)]
    paths = paths[:: max(1, len(paths) // (lab.sizes.operations * 5 // 2))]
    archive, directories = lab.directory() / "tree.tar", set[Path]()
    with tarfile.open(archive, "w", format=tarfile.GNU_FORMAT) as tar:
        for path in paths:
            name = Path(path).relative_to(library)
            for one in [*reversed([up for up in name.parents if up not in directories]), name]:
                tar.add(library / one, str("tree" / one), recursive=False)
            directories.update(name.parents)
    return archive, len(paths)
