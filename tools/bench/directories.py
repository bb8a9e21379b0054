"""`txfs run --dir`: what it costs to start, whether size matters, and jobs beside a mount."""

import random
import sys
from functools import partial
from pathlib import Path

from tools.bench import host, work
from tools.bench.filesystems import Host, Txfs, mounted
from tools.bench.lab import BenchError, Lab
from tools.bench.results import Goal, Row
from tools.bench.sizes import KIB, SAME, show_bytes, show_files

_FEW_FILES = 100
_PER_DIRECTORY = 25
_GIT = "git -c core.fsync=none -c gc.auto=0"
# In this order, each finds what it needs. All but grep change the tree.
_JOBS = {
    "untar": 'tar -xf "$0"',
    "grep -r": "grep -r 'line 1 of' tree",
    "git add": f"{_GIT} init -q && {_GIT} add tree",
    "cp -a": "cp -a tree copy",
    "sed -i": "find copy -type f -exec sed -i s/line/row/ {} +",
    "rm -rf": "rm -rf tree copy .git",
}


def _run(lab: Lab, directory: Path, *command: str | Path) -> None:
    lab.run(*lab.txfs, "run", "--dir", ".", "--", *command, cwd=directory)


def run_true(lab: Lab) -> list[Row]:
    """`txfs run --dir . -- true` beside `python -c pass`."""
    ours, bare, place = "txfs run --dir . -- true", "python -c pass", Host(lab)
    row = Row("An empty transaction on a directory", "ms", [Goal(ours, bare, "at most", 25)])
    entrants = [
        (ours, partial(_run, lab, place.path, "true")),
        (bare, partial(lab.run, sys.executable, "-c", "pass", cwd=place.path)),
    ]
    for _, command in entrants:
        command()  # The first start writes the bytecode.
    for name, command in lab.turns(entrants):
        with place.timed() as cost:
            count = work.repeat_for(lab.sizes.seconds, command)
        row.add(name, 1000 * cost.seconds / count)
    return [row]


def one_change(lab: Lab) -> list[Row]:
    """One change with `--dir`, in a large tree and a small one, and in a long file and a short."""
    trees, files = {}, {}
    for count in _FEW_FILES, lab.sizes.snapshot_files:
        trees[show_files(count)] = place = Host(lab)
        for number in range(count):  # All in one directory, which is the harder case.
            work.write_file(place.path / f"f{number}", b"%100d" % number)
    for size in 4 * KIB, lab.sizes.transaction_bytes:
        files[show_bytes(size)] = place = Host(lab)
        work.write_big_file(place.path / "f0", work.blocks(size))
    rows = []
    for title, places, script in (
        ("Rewriting one file with --dir", trees, "printf $0 > f0"),
        ("Changing one byte with --dir", files, "printf $0 | dd of=f0 conv=notrunc status=none"),
    ):
        small, large = places
        rows.append(row := Row(title, "ms", [Goal(large, small, "at most", SAME)]))
        _run(lab, places[small].path, "sh", "-c", script, "-")
        for turn, (name, place) in enumerate(lab.turns(list(places.items()))):
            with place.timed() as cost:
                _run(lab, place.path, "sh", "-c", script, mark := str(turn % 10))
            if work.read_file(place.path / "f0", 1) != mark.encode():
                raise BenchError(f"the change did not reach the directory with {name}")
            row.add(name, 1000 * cost.seconds)
    return rows


def everyday_jobs(lab: Lab) -> list[Row]:
    """Six jobs on a source tree, with `--dir` and under `txfs run` on a mount."""
    count = lab.sizes.operations * 5 // 2
    archive = _source_archive(lab, count)
    goal = partial(Goal, "--dir", "mount", "at most", SAME)
    rows = {job: Row(f"{job}, {show_files(count)}", "s", [goal()]) for job in _JOBS}
    entrants = [("--dir", Host(lab)), ("mount", mounted(Txfs(lab)))]
    _run(lab, entrants[0][1].path, "sh", "-c", "touch warm; rm warm; touch .")
    for name, place in lab.turns(entrants):
        for job, script in _JOBS.items():
            with place.timed() as cost:  # On a mount, `--dir` changes nothing.
                _run(lab, place.path, "sh", "-ec", script, archive)
            rows[job].add(name, cost.seconds)
            place.settle()
            host.flush(lab.root)
    return list(rows.values())


def _source_archive(lab: Lab, count: int) -> Path:
    """Text files of a few KiB, and now and then a long one."""
    place, source = lab.directory(), random.Random(0)
    for number in range(count):
        directory = place / "tree" / f"d{number // _PER_DIRECTORY}"
        directory.mkdir(parents=True, exist_ok=True)
        lines = range(1, 2 + min(int(source.lognormvariate(5, 1.2)), 20_000))
        text = "".join(f"line {line} of file {number}\n" for line in lines)
        work.write_file(directory / f"f{number}.txt", text.encode())
    lab.run("tar", "-cf", "tree.tar", "tree", cwd=place)
    return place / "tree.tar"
